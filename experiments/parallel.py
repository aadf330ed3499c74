"""Running jobs on this machine's cores or on a Dask cluster, with progress."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from experiments.terminal import progress
from lsoc_env.base.errors import InputError, require

Result = TypeVar("Result")


@contextlib.contextmanager
def workers(jobs: int | None, cluster: str | None = None) -> Iterator[None]:
    """Within this, `run_all` uses `jobs` processes (all cores for None), or the cluster."""
    # joblib replaces a worker whose caches have filled up, and warns of a leak that is none.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    if cluster is None:
        with parallel_config("loky", n_jobs=jobs or -1, inner_max_num_threads=1):
            yield
        return
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(cluster, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"--cluster: no Dask scheduler answers at {cluster} ({error})") from None
    with client, parallel_config("dask", n_jobs=-1):
        yield


def run_all(label: str, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The jobs' results, in order."""
    results = dict(as_finished(label, jobs))
    return [results[number] for number in range(len(jobs))]


def as_finished(label: str, jobs: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
    """Each job's number and result, as soon as it is there."""
    parallel = Parallel(return_as="generator_unordered", batch_size=1, max_nbytes=None)
    with progress(label, len(jobs)) as advance:
        for finished in parallel(delayed(_run)(*entry) for entry in enumerate(jobs)):
            yield finished
            advance()


def _run(number: int, job: Callable[[], Any]) -> tuple[int, Any]:
    # One BLAS thread everywhere: no oversubscription, and the same rounding for any worker count.
    with threadpool_limits(1):
        return number, job()
