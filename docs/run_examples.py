"""Run the ```python blocks of the README and of each page, or of the pages named.

A page's blocks run in order, in one process, in an empty folder. WORKERS pages run at once.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def passes(page: Path) -> bool:
    code = "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    if not code:
        return True
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(code, encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "example.py"],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "agg", "PATH": path},
            stdout=subprocess.DEVNULL,
            timeout=1200,
        )
    print("FAILED" if done.returncode else "passed", page.name, flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:]] or [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    with ThreadPoolExecutor(int(os.environ.get("WORKERS", 2))) as pool:
        sys.exit(not all(list(pool.map(passes, pages))))
