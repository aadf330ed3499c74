"""Running jobs on this machine's cores or on a Dask cluster, with progress."""

import contextlib
import ctypes
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from threadpoolctl import threadpool_limits

from experiments.scoring.progress import progress
from experiments.scoring.time_limit import place_in, watched
from lsoc_env.base.errors import InputError, refused_as, require

_DIED = "its worker died, even alone, as on a crash or on running out of memory"
_LONGEST_LIMIT = 1e6  # seconds; the watchdog's clock overflows on some systems
_PR_SET_PDEATHSIG = 1
_time_limit: ContextVar[float | None] = ContextVar("time_limit", default=None)


@contextlib.contextmanager
def workers(
    jobs: int | None, cluster: str | None = None, time_limit: float | None = None
) -> Iterator[None]:
    """Within this, `run_all` uses `jobs` processes (all cores for None), or the cluster.

    The `time_limit` is in seconds, for each `timed` call of a job that has a group.
    """
    # joblib replaces a worker whose caches have filled up, and warns of a leak that is none.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    if cluster is None:
        bound = {"initializer": _end_with, "initargs": (os.getpid(),)}
        token = _time_limit.set(time_limit and min(time_limit, _LONGEST_LIMIT))
        try:
            with parallel_config("loky", n_jobs=jobs or -1, inner_max_num_threads=1, **bound):
                yield
        finally:
            _time_limit.reset(token)
        return
    if time_limit:
        raise InputError("--time-limit: ends a worker, and so is not for those of a --cluster")
    distributed = require("distributed", "cluster")
    with refused_as(f"--cluster: no Dask scheduler answers at {cluster}", OSError, ValueError):
        client = distributed.Client(cluster, timeout=10)
    with client, parallel_config("dask", n_jobs=-1):
        yield


def _end_with(parent: int) -> None:
    """Let this worker end when the `parent` does, which on being killed cannot see to that."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":  # where it ends even if compiled code holds the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def run_all(
    label: str, jobs: Sequence[Callable[[], Any]], groups: Sequence[object] | None = None
) -> list[Any]:
    """The jobs' results, in order. `groups` is as for `as_finished`."""
    results = dict(as_finished(label, jobs, groups))
    return [results[number] for number in range(len(jobs))]


def as_finished(
    label: str, jobs: Sequence[Callable[[], Any]], groups: Sequence[object] | None = None
) -> Iterator[tuple[int, Any]]:
    """Each job's number and result, as soon as it is there.

    After a worker's death, the jobs that may have caused it run alone. One that kills its worker
    then raises InputError. With `groups`, an error is instead its result, and that of the waiting
    jobs whose group is the same object. The same goes for a job that passes the time limit.
    """
    waiting, alone, limit = dict(enumerate(jobs)), 0, _time_limit.get() if groups else None
    scratch = tempfile.TemporaryDirectory() if limit else contextlib.nullcontext("")
    with progress(label, len(jobs)) as advance, scratch as reports:

        def advance_by(count: int) -> None:
            advance(count, str(groups[next(iter(waiting))]) if groups and waiting else "")

        while waiting:
            batch, causes = list(waiting.items())[: 1 if alone else None], {}
            advance_by(0)
            try:
                for number, result in _started(batch, limit, Path(reports)):
                    del waiting[number]
                    yield number, result
                    advance_by(1)
                alone = max(alone - 1, 0)
            except Exception as error:
                if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                    raise
                causes = {
                    number: f"by passing the time limit of {limit:g} s, at {place}"
                    for number in waiting
                    if limit and (place := place_in(Path(reports, str(number))))
                }
                if alone and not causes:
                    causes = {batch[0][0]: f"as {_DIED}"}
                alone = 0 if causes else effective_n_jobs()
            for culprit, cause in causes.items():
                if groups is None:
                    raise InputError(f"{label}: {_DIED}")
                for number in [n for n in waiting if groups[n] is groups[culprit]]:
                    del waiting[number]
                    yield number, InputError(cause)
                    advance_by(1)


def _started(batch: list[tuple[int, Any]], limit: float | None, reports: Path) -> Any:
    # For one worker joblib would use this process, which a time limit must not end.
    one_of_two = {"n_jobs": 2, "pre_dispatch": 1} if limit and effective_n_jobs(None) == 1 else {}
    run = Parallel(return_as="generator_unordered", batch_size=1, max_nbytes=None, **one_of_two)
    folder = Path.cwd()
    return run(delayed(_run)(number, job, folder, limit, reports) for number, job in batch)


def _run(
    number: int, job: Callable[[], Any], folder: Path, limit: float | None, reports: Path
) -> tuple[int, Any]:
    # Workers outlive a call, and would take a policy's relative path from an earlier folder.
    with contextlib.suppress(OSError):  # a cluster's machine may not have this one
        os.chdir(folder)
    watch = watched(limit, reports / str(number)) if limit else contextlib.nullcontext()
    # One BLAS thread everywhere: no oversubscription, and the same rounding for any worker count.
    with threadpool_limits(1), watch:
        return number, job()
