"""Dask, the extra `cluster`."""

import concurrent.futures
import contextlib
import logging
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator

from fgp_jax.errors import InputError

# Dask's nanny sets these for its Python workers, and leaves them in its own process too.
_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_MARKS = {"MALLOC_TRIM_THRESHOLD_": "65536", "PYTHONHASHSEED": "6640"}


@contextlib.contextmanager
def connect(
    address: str | None, tell: Callable[[str], None]
) -> Iterator[concurrent.futures.Executor | None]:
    """An executor on the Dask scheduler at this address, or None without one."""
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty")
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'fgp_jax[cluster]'") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        if not client.nthreads():
            tell(f"The scheduler at {address} has no workers yet; the runs wait for one.")
        yield client.get_executor(pure=False)
    finally:
        # Closing a client that has lost its scheduler logs a long traceback, and nothing new.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        client.close()


def solver_environment() -> dict[str, str]:
    """This process's variables, without those that Dask and not the user has set."""
    variables = dict(os.environ)
    if "distributed" not in sys.modules or not _MARKS.items() & variables.items():
        return variables
    import psutil  # comes with Dask

    nanny = multiprocessing.parent_process() or multiprocessing.current_process()
    try:
        # The system keeps a process's variables as they were when it started.
        users_own = psutil.Process(nanny.pid).environ().keys()
    except psutil.Error:
        return variables
    added = {name for name, _ in (_THREADS | _MARKS).items() & variables.items()} - users_own
    return {name: value for name, value in variables.items() if name not in added}
