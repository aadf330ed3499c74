"""What the values themselves show: running totals, sums, registers in turn, and lost telemetry."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing

LEAST_READINGS = 20  # from which a shape tells anything
MOST_REGISTERS = 4


def is_running_total(values: Array, instants: Array) -> bool:
    """It rises by varying amounts, and falls only where a meter is reset."""
    known = ~np.isnan(values)
    steps = np.diff(values[known]).round(9) / np.diff(instants[known])
    rises = steps[steps > 0]
    if len(steps) < LEAST_READINGS or (steps < 0).mean() > 0.005 or len(rises) < 0.2 * len(steps):
        return False
    return bool(np.ptp(rises) > 0.05 * rises.mean())


def lost_telemetry(values: Array, instants: Array) -> Array:
    """A mask over the instants: all series read 0, though they otherwise never come near it.

    They must be few, but for a run of a day or more at the end, as for hours yet to come.
    """
    total = np.nansum(np.abs(values), axis=1)
    zero, flowing = total == 0, total[total > 0]
    if len(flowing) < LEAST_READINGS // 2 or flowing.min() < 0.1 * np.median(flowing):
        return zero & False
    at_end = np.logical_and.accumulate(zero[::-1])[::-1]
    at_end &= instants[-1] - instants[at_end.argmax()] >= 23 * 3600
    few = (zero & ~at_end).mean() < (0.25 if values.shape[1] > 2 else 0.05)
    return np.asarray(zero & few)


class Series(NamedTuple):
    names: list[str]
    kw: Array  # (instants, series)


def without_sums(series: Series, notes: list[str], path: object) -> Series:
    """Leave out a series that is the sum of all others. Add up registers that take turns."""
    names, kw = series
    if len(kw) < LEAST_READINGS:
        return series
    filled, largest = np.nan_to_num(kw), int(np.nansum(kw, axis=0).argmax())
    if (
        1 < len(names) <= MOST_REGISTERS
        and (filled != 0).sum(1).max() == 1
        and (filled != 0).any(0).all()
    ):
        turns = np.count_nonzero(np.diff((filled != 0).argmax(1)[filled.any(1)]))
        if turns > 1 and filled.any(1).mean() > 0.9:
            notes.append(f"{path}: {listing(names)} take turns, and were added up (see --columns)")
            return Series(["load"], np.where(np.isnan(kw).all(1), np.nan, filled.sum(1))[:, None])
    is_sum = (
        np.allclose(2 * filled[:, largest], filled.sum(1), rtol=5e-4)
        and np.ptp(filled[:, largest]) > 0
    )
    if is_sum and (filled != 0).any(0).sum() > 2:
        notes.append(f"{path}: not used (see --columns): {names[largest]} (the sum of the others)")
        return Series(
            [name for at, name in enumerate(names) if at != largest], np.delete(kw, largest, 1)
        )
    return series
