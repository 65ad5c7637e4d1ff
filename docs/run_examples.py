"""Run the ```python blocks of the README and of each page, or of the pages named.

A page's blocks run in order, in one process, in an empty folder. WORKERS pages run at once. With
--update, a block titled "Output" gets what the Python block above it printed.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = '\n```text title="Output"\n'
BLOCK = re.compile(rf"^```python\n(.*?)^```\n({OUTPUT}.*?^```\n)?", re.MULTILINE | re.DOTALL)
BETWEEN = "<end of a block>"
FEWER_COLLECTIONS = "import gc; gc.set_threshold(100_000)\n"  # which spares a tenth of the time


def passes(page: Path) -> bool:
    text, start = page.read_text(encoding="utf-8"), time.perf_counter()
    if not (blocks := [code for code, _ in BLOCK.findall(text)]):
        return True
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        code = FEWER_COLLECTIONS + f"print({BETWEEN!r})\n".join(blocks)
        Path(folder, "example.py").write_text(code, encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "example.py"],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "agg", "PATH": path, "PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            encoding="utf-8",
            timeout=1200,
        )
    seconds = time.perf_counter() - start
    print("FAILED" if done.returncode else "passed", page.name, f"in {seconds:.0f} s", flush=True)
    if "--update" in sys.argv and not done.returncode:
        update(page, dict(zip(blocks, done.stdout.split(f"{BETWEEN}\n"), strict=True)))
    return done.returncode == 0


def update(page: Path, printed: dict[str, str]) -> None:
    def filled(block: re.Match) -> str:
        if not block[2] or block[1] not in printed:
            return block[0]
        lines = "\n".join(line.rstrip() for line in printed[block[1]].splitlines())
        return f"```python\n{block[1]}```\n{OUTPUT}{lines}\n```\n"

    page.write_text(BLOCK.sub(filled, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:] if name != "--update"]
    pages = pages or [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    # The longest first, so that no worker is left alone at the end.
    pages.sort(key=lambda page: -page.read_text(encoding="utf-8").count("```python"))
    with ThreadPoolExecutor(int(os.environ.get("WORKERS", 2))) as pool:
        sys.exit(not all(list(pool.map(passes, pages))))
