"""Whether hourly series are loads side by side, or parts of one another.

Values settle that for registers that take turns, for a copy, and for the sum of all the others.
Where they do not, and something speaks against adding the series up, the user is asked.
"""

import contextlib
import re
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing
from lsoc_env.demand.readings.cleaning import LEAST_READINGS
from lsoc_env.demand.readings.columns import Readings
from lsoc_env.demand.readings.headers import (
    FEW_COLUMNS,
    names_no_place,
    says_electric,
    says_load,
    says_whole,
)
from lsoc_env.demand.readings.roles import as_flag
from lsoc_env.demand.readings.units import symbol

MOST_REGISTERS = 4
MOST_SEARCHED = 100  # series, among which sums are looked for


class Hourly(NamedTuple):
    names: list[str]
    kw: Array  # (hours, series), NaN without a reading
    covered: Array  # (hours, series) the share of each hour that its readings stand for
    hour: Array  # (hours,) of the day

    def only(self, kept: list[int]) -> "Hourly":
        names = [self.names[at] for at in kept]
        return Hourly(names, self.kw[:, kept], self.covered[:, kept], self.hour)


class _Doubt(NamedTuple):
    cause: str
    likely: list[str]  # the series to suggest


def separate_loads(series: Hourly, readings: Readings, notes: list[str], path: object) -> Hourly:
    """The series that can be added up. Those that the user chose are taken at their word.

    A file that LSOC wrote must always open, so there a doubt is only a warning.
    """
    names, every = series.names, list(range(len(series.names)))
    if 1 < len(names) <= MOST_REGISTERS and (total := _in_turns(series, readings.is_chosen)):
        notes.append(f"{path}: {listing(names)} take turns, and were added up (see --columns)")
        return total
    kept, doubt = series, None
    if not readings.is_chosen:
        doubt = _as_parts(series)
        if (whole := _sum_of_the_others(series.kw)) is not None:
            kept, doubt = series.only([at for at in every if at != whole]), None
            notes.append(
                f"{path}: not used (see --columns): {names[whole]} (the sum of the others)"
            )
        elif doubt and np.allclose(series.kw, series.kw[:, :1], rtol=1e-3, equal_nan=True):
            kept, doubt = series.only([0]), None
            notes.append(f"{path}: not used (see --columns): {listing(names[1:])} (the same again)")
        doubt = _as_other_things(kept, readings.doubts) or doubt or _with_gaps(kept)
    if doubt:
        question = _question(series, readings, doubt, notes, path)
        if not readings.is_ours:
            raise InputError(question)
        notes.append(f"warning: {question}")
    return kept


def _in_turns(series: Hourly, only_by_rows: bool) -> Hourly | None:
    """The one load of registers such as day and night, where the idle one is absent or 0."""
    kw, covered = np.nan_to_num(series.kw), series.covered.sum(1, keepdims=True)
    if covered.max() < 1.01 and _changes(series.covered > 0) > 1:
        mean = (kw * series.covered).sum(1, keepdims=True) / np.where(covered > 0, covered, np.nan)
        return Hourly(["load"], mean, covered, series.hour)
    flows = kw != 0
    if only_by_rows or len(kw) < LEAST_READINGS or flows.sum(1).max() != 1:
        return None
    if flows.any(0).all() and _changes(flows) > 1 and flows.any(1).mean() > 0.9:
        total = np.where(covered > 0, kw.sum(1, keepdims=True), np.nan)
        return Hourly(["load"], total, series.covered.max(1, keepdims=True), series.hour)
    return None


def _changes(is_on: Array) -> int:
    """How often the turn passes from one series to another."""
    return int(np.count_nonzero(np.diff(is_on.argmax(1)[is_on.any(1)])))


def _sum_of_the_others(kw: Array) -> int | None:
    filled, largest = np.nan_to_num(kw), int(np.nansum(kw, axis=0).argmax())
    if len(kw) < LEAST_READINGS or (filled != 0).any(0).sum() < 3 or not np.ptp(filled[:, largest]):
        return None
    return largest if np.allclose(2 * filled[:, largest], filled.sum(1), rtol=5e-4) else None


def _as_other_things(series: Hourly, doubts: dict[str, str]) -> _Doubt | None:
    """What suggests that some series are no load at all: their words, or the sun's course."""
    if 1 < len(series.names) <= FEW_COLUMNS:
        is_sunny = [_follows_the_sun(kw, series.hour) for kw in np.nan_to_num(series.kw.T)]
        doubts = dict.fromkeys(compress(series.names, is_sunny), "solar power") | doubts
    doubted = series.only([at for at, name in enumerate(series.names) if name in doubts])
    if not doubted.names:
        return None
    rest = series.only([at for at, name in enumerate(series.names) if name not in doubts])
    cause = listing((f"{name} may be {doubts[name]}" for name in doubted.names), 3)
    if not rest.names or _in_turns(doubted, only_by_rows=False):
        return _Doubt(cause, doubted.names)
    return _Doubt(cause, parts.likely if (parts := _as_parts(rest)) else rest.names)


def _follows_the_sun(kw: Array, hour: Array) -> bool:
    """Nothing from 22:00 to 4:00, and a peak around noon that falls away to either side."""
    usual = np.abs(np.bincount(hour, kw, 24)) / np.bincount(hour, minlength=24).clip(min=1)
    noon = int(usual.argmax())
    if not 10 <= noon <= 14 or usual[[22, 23, 0, 1, 2, 3]].max() > 0.002 * usual[noon]:
        return False
    falls_away = usual[[noon - 4, noon + 4]].max() < 0.6 * usual[noon]
    return bool(falls_away and usual[noon] > usual[noon + 2] > 0)


def _as_parts(series: Hourly) -> _Doubt | None:
    """What suggests that one series holds another."""
    names, kw = series.names, np.nan_to_num(series.kw)
    if len(names) < 2:
        return None
    wholes = list(filter(says_whole, names))
    wholes = [*filter(names_no_place, names), *wholes * (len(wholes) < len(names))]
    largest_first = [names[at] for at in np.argsort(-kw.sum(0), kind="stable")]
    likely = [max(wholes or largest_first, key=lambda name: (says_electric(name), says_load(name)))]
    if found := _sum_of_some(kw):
        parts = listing(names[at] for at in found[1])
        return _Doubt(f"{names[found[0]]} is the sum of {parts}", likely)
    if wholes:
        return _Doubt(f"{likely[0]} may hold the others, or be the same load", likely)
    for both in combinations(range(len(names)), 2) if len(names) <= FEW_COLUMNS else ():
        pair = series.only(list(both))
        if _in_turns(pair, only_by_rows=True):
            return _Doubt(f"{' and '.join(pair.names)} take turns beside the others", pair.names)
    is_numbered = len({re.sub(r"[\d\s]|\b\w\b", "", name) for name in names}) == 1
    if len(names) == 2 and all(map(says_load, names)) and not is_numbered and _is_most_of(*kw.T):
        return _Doubt(f"{largest_first[0]} may hold {largest_first[1]}", likely)
    return None


def _sum_of_some(kw: Array) -> tuple[int, list[int]] | None:
    """A series and two or more whose sum it is, found by non-negative least squares."""
    sample, n_series = kw[:: 1 + len(kw) // 500], kw.shape[1]
    if len(kw) < LEAST_READINGS or not 2 < n_series <= MOST_SEARCHED:
        return None
    from scipy.optimize import nnls

    for whole in np.flatnonzero(np.ptp(sample, axis=0)).tolist():
        others = np.delete(np.arange(n_series), whole)
        with contextlib.suppress(RuntimeError):  # it may not settle on series of one shape
            parts = others[nnls(sample[:, others], sample[:, whole])[0] > 0.5]
            error = np.abs(kw[:, parts].sum(1) - kw[:, whole])
            if len(parts) > 1 and np.quantile(error, 0.95) < 2e-3 * np.abs(kw[:, whole]).mean():
                return whole, parts.tolist()
    return None


def _is_most_of(one: Array, other: Array) -> bool:
    """The smaller is over 4/5 of the larger, never passes it, and follows it, but not exactly."""
    small, large = sorted([one, other], key=np.sum)
    if len(small) < LEAST_READINGS or not (np.ptp(small) and np.ptp(large)):
        return False
    is_within = (small <= large).all() and small.sum() > 0.8 * large.sum()
    return bool(is_within and 0.9 < np.corrcoef(small, large)[0, 1] < 0.9999)


def _with_gaps(series: Hourly) -> _Doubt | None:
    known = np.isfinite(series.kw).sum(0)
    if not (sparse := 2 * known < len(series.kw)).any() or sparse.all():
        return None
    name, count = series.names[sparse.argmax()], known[sparse][0]
    cause = f"{name!r} has values for only {count} of {len(series.kw)} hours"
    return _Doubt(cause, np.array(series.names)[~sparse].tolist())


def _question(
    series: Hourly, readings: Readings, doubt: _Doubt, notes: list[str], path: object
) -> str:
    units = dict(zip(readings.names, readings.units, strict=True))
    found = [
        f"{name} (in {symbol(units[name])}, {kwh:,.1f} kWh)"
        if units[name]
        else f"{name} (no unit, {kwh:,.1f} kWh if in kW)"
        for name, kwh in zip(series.names, np.nansum(series.kw, 0), strict=True)
    ]
    choice = [part for name in doubt.likely for part in readings.choices.get(name, [name])]
    unused = [note.partition("(see --columns): ")[2] for note in notes]
    return (
        f"{path}: does not settle which series are load: {doubt.cause}. It has "
        f"{listing(found, 40)}{''.join(f'; left out: {text}' for text in unused if text)}. Name "
        f"the loads with --columns, such as --columns {as_flag(dict.fromkeys(choice))}"
    )
