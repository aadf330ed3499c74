"""Caches: arrays on disk, and results in memory within a bound in bytes."""

import functools
import logging
import os
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from platformdirs import user_cache_path

from lsoc_env.arrays import Array, digest
from lsoc_env.storage import atomic

Value = TypeVar("Value")


@functools.cache
def source_digest(package: Path) -> str:
    """A hash of a package's code, so that no cache entry outlives the code that made it."""
    return digest(*(path.read_bytes() for path in sorted(package.rglob("*.py"))))


def on_disk(
    kind: str, key: Sequence[object], build: Callable[[], dict[str, Any]]
) -> dict[str, Array]:
    """The arrays that `build` returns, kept under `LSOC_CACHE` or the user's cache folder.

    Entries appear atomically, so processes share the cache without locks.
    """
    folder = Path(os.environ.get("LSOC_CACHE") or user_cache_path("lsoc-env"))
    path = folder / kind / f"{digest(source_digest(Path(__file__).parent), *key)}.npz"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except Exception:  # absent, or damaged in any of the ways that zipfile and NumPy report
        pass
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in build().items()}
    try:
        with atomic(path) as scratch:
            np.savez(scratch, **arrays)
    except OSError as error:
        logging.getLogger("lsoc").warning("the cache could not be written: %s", error)
    return arrays


class Memo(Generic[Value]):
    """Keeps the most recently used values whose sizes sum to at most `capacity`."""

    def __init__(self, capacity: int, size: Callable[[Value], int] = lambda _: 1) -> None:
        self._capacity, self._size, self._used = capacity, size, 0
        self._values: OrderedDict[Hashable, Value] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        value = build()
        with self._lock:
            if key not in self._values:
                self._values[key] = value
                self._used += self._size(value)
            while self._used > self._capacity and len(self._values) > 1:
                self._used -= self._size(self._values.popitem(last=False)[1])
        return value


class Arena(threading.local):
    """Flat records in one array, so that a kernel can read a different one for each env.

    The first records to come tend to be the most wanted, so those in the first two thirds stay.
    The last third is a ring, in which a new record overwrites the oldest. The array grows only
    where the records of a single call need more room. Each thread has its own.
    """

    def __init__(self, build: Callable[[Any], Array], capacity_bytes: int, dtype: type) -> None:
        self._build = build
        self._pool: Array = np.empty(capacity_bytes // np.dtype(dtype).itemsize, dtype)
        self._lasting, self._next = 2 * len(self._pool) // 3, 0
        self._starts: dict[Hashable, int] = {}
        self._ring: deque[Hashable] = deque()

    def find(self, keys: Sequence[Hashable]) -> tuple[Array, Array]:
        """The pool, and where each key's record starts in it until the next call."""
        starts, rounds = self._starts, 0
        while True:
            try:
                return self._pool, np.array([starts[key] for key in keys])
            except KeyError:
                rounds += 1
            if rounds % 4 == 0:  # the wanted records keep overwriting each other
                self._pool = np.resize(self._pool, 2 * len(self._pool))
            for key in keys:
                if key not in starts:
                    self._add(key, self._build(key))

    def _add(self, key: Hashable, record: Array) -> None:
        if self._next + len(record) > len(self._pool):
            self._clear(len(self._pool))
            self._next = self._lasting
        start, end = self._next, self._next + len(record)
        if end > len(self._pool):
            self._pool = np.resize(self._pool, 2 * end)
        self._clear(end)
        self._pool[start:end], self._starts[key], self._next = record, start, end
        if end > self._lasting:
            self._lasting = min(self._lasting, start)
            self._ring.append(key)

    def _clear(self, end: int) -> None:
        """Forget the records that start between the next free place and `end`."""
        while self._ring and self._next <= self._starts[self._ring[0]] < end:
            del self._starts[self._ring.popleft()]
