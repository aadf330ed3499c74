"""Keeping BLAS to one thread while an env steps."""

import functools
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (Numba calls SciPy's copy of BLAS, which must be loaded)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneBlasThread:
    """A step's products are small. On them BLAS's threads lose time, and may round differently.

    Unlike `threadpool_limits` this takes microseconds, and several threads may be inside at once.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = [(b, n) for b in _libraries() if (n := b.get_num_threads()) > 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for library, count in self._before:
                    library.set_num_threads(count)


one_blas_thread = _OneBlasThread()
