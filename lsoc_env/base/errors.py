"""The errors that a user can mend, and the stated limits on input."""

import difflib
import functools
import importlib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

LIMITS = {
    "bytes in a file": 100_000_000,
    "cells in a table": 10_000_000,
    "columns in a table": 100_000,
    "buses": 250_000,
    "feeders": 1_000,
    "curtailable loads": 5_000,
    "sources": 5_000,
    "levels in a contract": 16,
    "hours": 168,
    "scenarios": 10_000,
}


class InputError(ValueError):
    """Bad input. The message names the file, row or field, and the cause."""


class UnknownKeywordError(InputError, TypeError):
    """It is a TypeError too, as any Python function's would be."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message gives its install command."""


def check_limit(count: int, of: str, where: object) -> None:
    """Refuse `count` things of a kind in `LIMITS` before memory is spent on them."""
    if count > LIMITS[of]:
        raise InputError(f"{where}: {count:,} {of} is over the limit of {LIMITS[of]:,}")


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the `known`, with the likely meaning."""
    names = list(known)
    lower = {text.lower(): text for text in names}
    close = difflib.get_close_matches(str(name).lower(), lower, n=1)
    hint = f"did you mean {lower[close[0]]!r}? " if close else ""
    return InputError(f"unknown {what} {name!r}; {hint}known: {listing(names, 40)}")


@contextmanager
def refused_as(message: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn errors of these kinds, or of any, into an InputError. Each library has its own."""
    try:
        yield
    except InputError:
        raise
    except kinds or Exception as error:  # noqa: B030
        raise InputError(f"{message} ({error})") from None


warn = logging.getLogger("lsoc").warning
warn_once = functools.cache(warn)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message: the first few, and a count of the rest."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{module} is needed: run `pip install ".[{extra}]"` in the lsoc-env checkout'
        ) from error
