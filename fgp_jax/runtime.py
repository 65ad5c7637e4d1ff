"""JAX settings: double precision, one CPU device for each core, and the compilation cache."""

import contextlib
import importlib
import os
import time
import warnings
from pathlib import Path

import jax
import threadpoolctl
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from fgp_jax.errors import InputError, warn, whole_number

CACHE_BYTES = 256 * 2**20
_ZSTD = bytes.fromhex("28b52ffd")
# A temporary file this old was left by a process that was killed.
_STALE_SECONDS = 3600
_PROGRAMS = "fgp-*.program"
_wants_cache = True
_own_folder: str | None = None  # what `setup` gave JAX as its cache


def setup(*, devices: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Turn on float64, give JAX one CPU device for each core, and keep compiled code on disk.

    Call it before any other use of JAX: once JAX has started, its device count stays as it is.
    SciPy's OpenBLAS, which JAX factorises with, is held to one thread unless the environment
    sets `OPENBLAS_NUM_THREADS`.

    Args:
        devices: the number of CPU devices. By default, what JAX was already told, or else the
            cores that this process may use.
        cache: a folder for compiled code, or False for none. By default, JAX's own cache folder
            if one is set, `$FGP_CACHE_DIR`, or `fgp_jax` in the user's cache folder. A folder
            that other users can write to is not used, since it holds code that will be run.
    """
    jax.config.update("jax_enable_x64", True)
    if devices is not None or not _device_count_is_set():
        count = _usable_cores() if devices is None else whole_number("devices", devices, 1)
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)
    _use_one_lapack_thread()
    _choose_cache(cache)


def program_folder() -> Path | None:
    """Where whole programs may be stored and trusted, if anywhere."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_on = _wants_cache and jax.config.values["jax_enable_compilation_cache"]
    with contextlib.suppress(OSError):
        if is_on and folder and _is_private(Path(folder)):
            return Path(folder)
    return None


def require_float64() -> None:
    """Refuse to compute in single precision, where kernel matrices do not factorise."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError("float64 is off in JAX; call fgp.setup() at the start of your program")


def _device_count_is_set() -> bool:
    by_flag = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    return by_flag or jax.config.values["jax_num_cpu_devices"] > 0


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _use_one_lapack_thread() -> None:
    # Its threads spin while they wait, which makes small fits ten times slower on busy cores.
    if "OPENBLAS_NUM_THREADS" in os.environ:
        return
    importlib.import_module("scipy.linalg.cython_lapack")
    for library in threadpoolctl.ThreadpoolController().lib_controllers:
        if library.internal_api == "openblas" and not _in_another_wheel(Path(library.filepath)):
            library.set_num_threads(1)
            # Or threadpoolctl 3.8 would ignore every other thread's limits while this one lives.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


def _in_another_wheel(library: Path) -> bool:
    """Whether it is the private copy of a package other than SciPy, as in numpy.libs."""
    folder = library.parent
    owner = folder.parent.name if folder.name in (".libs", ".dylibs") else folder.stem
    return folder.name.endswith((".libs", ".dylibs")) and owner != "scipy"


def _choose_cache(cache: bool | str | os.PathLike[str]) -> None:
    global _wants_cache, _own_folder
    _wants_cache, before = bool(cache), jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if isinstance(cache, bool) and before and before != _own_folder:
        # The user gave JAX this folder, so only our own files in it are ours to tidy.
        if cache and "://" not in str(before):
            with contextlib.suppress(OSError):
                Path(before).mkdir(parents=True, exist_ok=True, mode=0o700)
                _trim_cache(Path(before), is_own=False)
        return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    default = before or os.environ.get("FGP_CACHE_DIR") or Path(home, "fgp_jax")
    folder = Path(default if cache is True else cache).absolute() if cache else None
    _own_folder = str(folder) if folder and _prepare_cache(folder) else None
    if _own_folder != before:
        jax.config.update("jax_compilation_cache_dir", _own_folder)
        reset_cache()  # or JAX keeps to the folder that it first used
    if _own_folder and _own_folder != before:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def _prepare_cache(folder: Path) -> bool:
    """Whether the folder can serve. It only saves time, so no trouble with it stops a program."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        is_private = _is_private(folder)
    except OSError:
        return False
    if not is_private:
        warn(
            f"the cache {folder} is not used, since other users can put code there; delete it, "
            "or set FGP_CACHE_DIR to a folder that only you can write to"
        )
        return False
    with contextlib.suppress(OSError):  # a folder that we cannot write to still serves
        _trim_cache(folder)
        _drop_damaged_entries(folder)
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")
    return True


def _is_private(folder: Path) -> bool:
    """Whether only this user and root can write there. Windows does not say so in a mode."""
    stat = folder.stat()
    if os.name != "posix":
        return True
    import grp
    import pwd

    others = 0o022
    with contextlib.suppress(KeyError):  # many systems give each user a group of their own
        user, group = pwd.getpwuid(os.geteuid()).pw_name, grp.getgrgid(stat.st_gid)
        others = 0o002 if {group.gr_name, *group.gr_mem} == {user} else others
    return stat.st_uid in (0, os.geteuid()) and not stat.st_mode & others


def _trim_cache(folder: Path, is_own: bool = True) -> None:
    """Delete what was left behind, and the least recently used entries beyond the size limit."""
    # Release 1.1 named its programs as JAX names its entries.
    like_jaxs = "*-cache" if is_own else "fgp-*-cache"
    is_bounded, entries = jax.config.values["jax_compilation_cache_max_size"] != -1, []
    for path in (*folder.glob(".fgp-*"), *folder.glob(_PROGRAMS), *folder.glob(like_jaxs)):
        with contextlib.suppress(FileNotFoundError):  # another process trims too
            stat, key = path.stat(), path.name.removesuffix("-cache")
            if path.name.startswith("."):
                if stat.st_mtime < time.time() - _STALE_SECONDS:
                    path.unlink()
            elif is_bounded and key != path.name and not (folder / f"{key}-atime").exists():
                path.unlink()  # JAX could write no entry beside it
            else:
                entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > CACHE_BYTES:
            path.unlink(missing_ok=True)


def _drop_damaged_entries(folder: Path) -> None:
    """JAX writes an entry in place and never again, so one that a kill cut short would stay."""
    ledger = folder / "fgp_jax-checked"  # so that each entry is unpacked only once
    known = set(ledger.read_bytes().splitlines()) if ledger.exists() else set()
    sound = set()
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            stat = path.stat()
            state = os.fsencode(f"{path.name} {stat.st_size} {stat.st_mtime_ns}")
            if state in known or _unpacks(path.read_bytes()):
                sound.add(state)
            else:
                path.unlink()
    if sound != known:
        ledger.write_bytes(b"\n".join(sound))


def _unpacks(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and else with zlib."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD) else ("zlib",):
        try:
            importlib.import_module(name).decompress(entry)
        except ImportError:
            continue
        except Exception:  # each of them has its own
            return False
        break
    return True
