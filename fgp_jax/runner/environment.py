"""The environment variables that a solver gets."""

import multiprocessing
import os
import sys

# Dask's nanny sets these for its Python workers, and leaves them in its own process too.
_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_MARKS = {"MALLOC_TRIM_THRESHOLD_": "65536", "PYTHONHASHSEED": "6640"}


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
