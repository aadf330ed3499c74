"""Caches in memory, within a bound in bytes."""

import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from lsoc_env.base.arrays import Array

Value = TypeVar("Value")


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
        self._alone: dict[Hashable, Array] = {}  # each start as a batch of one, ready made
        self._ring: deque[Hashable] = deque()

    def find(self, keys: Sequence[Hashable]) -> tuple[Array, Array]:
        """The pool, and where each key's record starts in it until the next call."""
        if len(keys) == 1 and (start := self._alone.get(keys[0])) is not None:
            return self._pool, start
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
        self._alone[key] = np.array([start])
        if end > self._lasting:
            self._lasting = min(self._lasting, start)
            self._ring.append(key)

    def _clear(self, end: int) -> None:
        """Forget the records that start between the next free place and `end`."""
        while self._ring and self._next <= self._starts[self._ring[0]] < end:
            key = self._ring.popleft()
            del self._starts[key], self._alone[key]
