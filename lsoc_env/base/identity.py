"""Telling whether stored data is of a record, on any machine.

A digest of floats differs between processors, which round differently. An identity is a text: a
digest of all but the arrays of floats, and a checksum of each of those, compared within rounding.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array, compared, digest
from lsoc_env.base.errors import warn_once

# Relative. Processors differ by 1e-12 in double precision, and by a last bit in single.
DOUBLE, SINGLE = 1e-10, 1e-6


def checksum(values: Array) -> float:
    """Σ weight · |value|. The weights lie scattered over [0, 1), so that order counts too."""
    sizes = np.abs(np.ravel(values)).astype(float)
    sizes[~np.isfinite(sizes)] = 0  # such as a branch with no rating
    return float(sizes @ (np.arange(1, len(sizes) + 1) * math.sqrt(2) % 1))


def identity(*records: Any) -> str:
    exact, sums = list[Any](), []
    for leaf in _leaves(records):
        if isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fc"):
            values = np.asarray(leaf)
            exact += [values.shape, np.isfinite(values)]
            digits = 8 if np.finfo(values.dtype).bits < 64 else 13
            # Where any is negative, a change of sign must count too.
            sums.append(f"{checksum(values) + checksum(values.real.clip(max=0)):.{digits}e}")
        else:
            exact.append(leaf)
    return " ".join([digest(*exact), *sums])


def is_same(stored: str, now: str) -> bool:
    """Whether two identities are equal but for rounding."""
    (first, *ours), (second, *theirs) = now.split(), stored.split() or [""]
    return (first, len(ours)) == (second, len(theirs)) and all(
        math.isclose(float(a), float(b), rel_tol=DOUBLE if len(a) > 16 else SINGLE, abs_tol=1e-12)
        for a, b in zip(ours, theirs, strict=True)
    )


def agrees(stored: str | None, now: str, what: object) -> bool:
    """As `is_same`. What an earlier release stored has no identity, and passes with a warning."""
    if stored is None:
        warn_once(
            f"{what} is of another task, or was made on another processor: the release that "
            "wrote it cannot tell which. It is taken to be of this task"
        )
    return stored is None or is_same(stored, now)


def _leaves(records: Any) -> Iterator[Any]:
    for record in records:
        if dataclasses.is_dataclass(record):
            yield from _leaves(compared(record))
        else:
            yield record
