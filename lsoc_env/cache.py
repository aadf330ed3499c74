"""Caches: arrays on disk, and results in memory within a bound in bytes."""

import functools
import logging
import os
import threading
from collections import OrderedDict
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._capacity, self._size)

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


class Arena:
    """Flat records in one array, so that a kernel can read a different one for each env.

    A full arena starts afresh in a new array, and readers of the old one stay safe. It passes
    `capacity_bytes` only where the records of a single call need more.
    """

    def __init__(self, build: Callable[[Any], Array], capacity_bytes: int, dtype: type) -> None:
        self._build = build
        self._capacity = capacity_bytes // np.dtype(dtype).itemsize
        self._used = 0
        self._store: tuple[Array, dict[Hashable, int]] = (np.empty(self._capacity, dtype), {})
        self._lock = threading.Lock()

    def find(self, keys: Sequence[Hashable]) -> tuple[Array, Array]:
        """The pool, and where each key's record starts in it."""
        pool, starts = self._store
        try:
            return pool, np.array([starts[key] for key in keys])
        except KeyError:
            with self._lock:
                self._add(keys)
                return self.find(keys)

    def _add(self, keys: Sequence[Hashable]) -> None:
        pool, starts = self._store
        records = {key: self._build(key) for key in set(keys) if key not in starts}
        if self._used + sum(map(len, records.values())) > len(pool):
            wanted = set(keys)
            ends = [*list(starts.values())[1:], self._used]
            for (key, start), end in zip(starts.items(), ends, strict=False):
                if key in wanted:
                    records[key] = pool[start:end]
            size = max(self._capacity, 2 * sum(map(len, records.values())))
            pool, starts, self._used = np.empty(size, pool.dtype), {}, 0
        for key, record in records.items():
            pool[self._used : self._used + len(record)] = record
            starts[key] = self._used
            self._used += len(record)
        self._store = pool, starts
