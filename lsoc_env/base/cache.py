"""The cache of arrays on disk. It can be deleted at any time."""

import contextlib
import functools
import hashlib
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path

from lsoc_env.base.arrays import Array, digest
from lsoc_env.base.errors import InputError, warn_once
from lsoc_env.base.storage import atomic

DEFAULT_MB, KEPT_DAYS = 2000, 30

_unpruned: dict[Path, float] = {}  # bytes that this process has written since it last pruned
_waiting: ContextVar[dict[Path, dict[str, Array]] | None] = ContextVar("waiting", default=None)


@functools.cache
def source_digest(package: Path) -> str:
    """A hash of a package's code and data, so that no cache entry outlives what made it."""
    paths = sorted(path for path in package.rglob("*.*") if path.suffix in (".py", ".csv", ".zip"))
    return digest(*(hashlib.blake2b(path.read_bytes()).digest() for path in paths))


def folder() -> Path:
    return Path(os.environ.get("LSOC_CACHE") or user_cache_path("lsoc-env"))


def most_bytes() -> float:
    text = os.environ.get("LSOC_CACHE_MB") or str(DEFAULT_MB)
    if not text.isdecimal():
        raise InputError(f"LSOC_CACHE_MB must be a whole number of megabytes, not {text!r}")
    return 1e6 * int(text)


def entries() -> list[tuple[Path, os.stat_result]]:
    """The last used first. Nothing else in the folder is ours to count or delete."""
    found = []
    for path in folder().glob(f"*/{'[0-9a-f]' * 32}.npz"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            found.append((path, path.stat()))
    return sorted(found, key=lambda entry: -entry[1].st_mtime)


def prune(room_bytes: float) -> None:
    """Keep the last used entries that fit. Those of earlier code go in time, being unused."""
    oldest = time.time() - 86400 * KEPT_DAYS
    for path, status in entries():
        if (room_bytes := room_bytes - status.st_size) < 0 or status.st_mtime < oldest:
            with contextlib.suppress(OSError):
                path.unlink()


def on_disk(
    kind: str, key: Sequence[object], build: Callable[[], dict[str, Any]]
) -> dict[str, Array]:
    """The arrays that `build` returns, kept under `LSOC_CACHE` or the user's cache folder.

    Entries appear atomically, so processes share the cache without locks.
    """
    path = folder() / kind / f"{digest(source_digest(Path(__file__).parents[1]), *key)}.npz"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            found = dict(stored)
        with contextlib.suppress(OSError):
            os.utime(path)
        return found
    except Exception:  # absent, or damaged in any of the ways that zipfile and NumPy report
        pass
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in build().items()}
    if (waiting := _waiting.get()) is None:
        _write(path, arrays)
    else:
        waiting[path] = {name: array.copy() for name, array in arrays.items()}
    return arrays


def _write(path: Path, arrays: dict[str, Any]) -> None:
    try:
        with atomic(path) as scratch:
            np.savez(scratch, **arrays)
            written = _unpruned.get(folder(), math.inf) + scratch.stat().st_size
            _unpruned[folder()] = written
    except OSError as error:
        warn_once(f"the cache in {folder()} cannot be written ({error.strerror}); set LSOC_CACHE")
        return
    if written > most_bytes() / 20:  # listing the folder takes too long to do at every write
        _unpruned[folder()] = 0
        prune(0.9 * most_bytes())


@contextlib.contextmanager
def held_back() -> Iterator[dict[Path, dict[str, Array]]]:
    """New entries wait in the dict that this yields. Those left in it are written at the end."""
    waiting: dict[Path, dict[str, Array]] = {}
    token = _waiting.set(waiting)
    try:
        yield waiting
    finally:
        _waiting.reset(token)
    for path, arrays in waiting.items():
        _write(path, arrays)
