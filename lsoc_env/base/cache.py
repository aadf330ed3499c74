"""The cache of arrays on disk. It can be deleted at any time."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path

from lsoc_env.base.arrays import Array, digest
from lsoc_env.base.storage import atomic

_waiting: ContextVar[dict[Path, dict[str, Array]] | None] = ContextVar("waiting", default=None)


@functools.cache
def source_digest(package: Path) -> str:
    """A hash of a package's code, so that no cache entry outlives the code that made it."""
    return digest(*(path.read_bytes() for path in sorted(package.rglob("*.py"))))


def _folder(kind: str) -> Path:
    return Path(os.environ.get("LSOC_CACHE") or user_cache_path("lsoc-env")) / kind


def prune(kind: str, most_bytes: int) -> None:
    """Delete a kind's oldest entries until the rest fit."""
    with contextlib.suppress(OSError):  # another process may be at it too
        entries = [(path.stat(), path) for path in _folder(kind).glob("*.npz")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (most_bytes := most_bytes - status.st_size) < 0:
                path.unlink()


def on_disk(
    kind: str, key: Sequence[object], build: Callable[[], dict[str, Any]]
) -> dict[str, Array]:
    """The arrays that `build` returns, kept under `LSOC_CACHE` or the user's cache folder.

    Entries appear atomically, so processes share the cache without locks.
    """
    path = _folder(kind) / f"{digest(source_digest(Path(__file__).parents[1]), *key)}.npz"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(stored)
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
    except OSError as error:
        logging.getLogger("lsoc").warning("the cache could not be written: %s", error)


@contextlib.contextmanager
def held_back() -> Iterator[dict[Path, dict[str, Array]]]:
    """New entries wait in the dict that this yields. Those left in it are written at the end."""
    entries: dict[Path, dict[str, Array]] = {}
    token = _waiting.set(entries)
    try:
        yield entries
    finally:
        _waiting.reset(token)
    for path, arrays in entries.items():
        _write(path, arrays)
