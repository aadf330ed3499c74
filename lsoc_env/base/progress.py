"""Progress of long reads, told to the `lsoc` logger."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from lsoc_env.base.errors import warn

T = TypeVar("T")
SECONDS_APART = 5.0


def counted(items: Iterable[T], what: str, total: int | None = None) -> Iterator[T]:
    """The items, with a note every few seconds on how many have been taken."""
    due, of = time.monotonic() + SECONDS_APART, f" of {total:,}" if total else ""
    for count, item in enumerate(items):
        if time.monotonic() >= due:
            warn(f"{count:,}{of} {what} are read")
            due = time.monotonic() + SECONDS_APART
        yield item
