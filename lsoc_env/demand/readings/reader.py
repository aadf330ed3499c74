"""From a file of meter readings to a History: one clock, hourly kW, no gaps."""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.demand.history import History
from lsoc_env.demand.readings.columns import Readings, find_readings
from lsoc_env.tables.cells import Sheet, read_sheet
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.stamps import clocks_may_change, parse_stamps

LONGEST_GAP_HOURS = 14 * 24
_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}


def read_history(path: str | os.PathLike[str], **options: Any) -> History:
    """Read a CSV or xlsx file of load readings, for the `history=` keyword.

    The options settle what a file leaves open: `unit`, `date_order`, `stamp`, `timezone`,
    `series_column`, `value_column`, `encoding`, `decimal` and `sheet`. See docs/your-data.md.
    """
    return read_series(Path(path), FileFormat.parse(options, path))


def read_series(path: Path, form: FileFormat, wanted: str | None = None) -> History:
    """`wanted` is as for `find_readings`."""
    sheet = read_sheet(path, form)
    readings = find_readings(sheet, form, wanted)
    stamps = parse_stamps(
        readings.stamps, form.date_order, lambda at, why: sheet.error(readings.stamp_row[at], why)
    )
    clock = stamps.seconds[readings.stamp]
    offset = None if stamps.offset is None else stamps.offset[readings.stamp]
    zoned = offset is not None or form.timezone is not None
    if form.timezone is not None:
        clock, offset = _in_zone(form.timezone, clock, offset, readings)
    elif offset is None:
        offset = _clock_changes(sheet, clock, readings)
    elif not offset.any():
        sheet.notes.append(f"{path}: stamps are in UTC; --timezone gives them a local clock")

    instants, first, row = np.unique(clock - offset, return_index=True, return_inverse=True)
    offset = offset[first]
    check_limit(len(instants) * len(readings.names), "cells in a table", path)
    values = _pivot(sheet, readings, row, len(instants))
    step = _step(sheet, instants, readings.stamp_row[readings.stamp[first]])
    at_end = not stamps.intervals and (readings.at_end or stamps.reach_24)
    if form.stamp == "end" or (at_end and form.stamp is None):
        instants = instants - step
        sheet.notes.append(
            f"{path}: stamps were taken as the ends of their intervals (see --stamp)"
        )
    if wanted is None:
        values = _drop_dropouts(sheet, values) * _to_kw(sheet, readings, step)

    hour = (instants + offset[0]) // 3600
    check_limit(int(np.ptp(hour)) * len(readings.names), "cells in a table", path)
    kw = _hourly(sheet, hour - hour[0], np.diff(instants, append=np.inf).clip(max=step), values)
    hours = np.arange(hour[0], hour[-1] + 1)
    offsets = offset[np.maximum(np.searchsorted(hour, hours), 0)]
    time = (3600 * hours - offset[0] + offsets).astype("datetime64[s]").astype("datetime64[m]")
    _fill_gaps(sheet, kw, time, readings.names)
    names = np.array(readings.names)
    return History(time, offsets // 60 if zoned else None, names, kw, tuple(sheet.notes), str(path))


def _second_time(clock: Array, readings: Readings) -> Array:
    """Which readings repeat their series' stamp, going through the file from early to late."""
    order = np.arange(len(clock))[:: -1 if clock[0] > clock[-1] else 1]
    key = (clock * len(readings.names) + readings.series)[order]
    repeated = np.ones(len(clock), bool)
    repeated[order[np.unique(key, return_index=True)[1]]] = False
    return repeated


def _in_zone(
    name: str, clock: Array, offset: Array | None, readings: Readings
) -> tuple[Array, Array]:
    try:
        zone = ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: {name!r} is not a zone such as America/New_York") from None
    keys = 2 * clock + _second_time(clock, readings) if offset is None else 2 * (clock - offset)
    distinct, inverse = np.unique(keys, return_inverse=True)
    found = []
    for seconds, fold in (divmod(key, 2) for key in distinct.tolist()):
        when = datetime.fromtimestamp(seconds, UTC)
        local = when.replace(tzinfo=zone, fold=fold) if offset is None else when.astimezone(zone)
        found.append(local.utcoffset())
    zoned = np.array(found, "timedelta64[s]").astype(int)[inverse]
    return (clock if offset is None else clock - offset + zoned), zoned


def _clock_changes(sheet: Sheet, clock: Array, readings: Readings) -> Array:
    """Offsets, from the first reading's, that undo a repeated or a skipped Sunday-night hour."""
    offset = np.zeros(len(clock), int)
    again = _second_time(clock, readings)
    for day in np.unique(clock[again & clocks_may_change(clock)] // 86400):
        repeats = again & (clock // 86400 == day)
        if np.ptp(clock[repeats]) < 3600:
            offset[repeats | (clock > clock[repeats].max())] -= 3600
            sheet.notes.append(f"{sheet.path}: clocks went back on {np.datetime64(int(day), 'D')}")
    distinct = np.unique(clock)
    gaps = np.diff(distinct)
    if len(gaps):
        for after in distinct[1:][
            (gaps == 3600 + np.median(gaps)) & clocks_may_change(distinct[1:])
        ]:
            offset[clock >= after] += 3600
            sheet.notes.append(
                f"{sheet.path}: the hour missing before {np.datetime64(int(after), 's')} was "
                "taken as a clock change (see --timezone)"
            )
    return offset


def _pivot(sheet: Sheet, readings: Readings, row: Array, n_rows: int) -> Array:
    """(instants, series), where readings that stand twice must agree."""
    given = np.flatnonzero(~np.isnan(readings.value))
    at = row[given], readings.series[given]
    source = np.full((n_rows, len(readings.names)), -1)
    source[at] = given
    clash = given[readings.value[source[at]] != readings.value[given]]
    if len(clash):
        stamp, other = readings.stamp[[clash[0], source[row[clash[0]], readings.series[clash[0]]]]]
        line = sheet.lines[readings.stamp_row[other]]
        raise sheet.error(
            readings.stamp_row[stamp],
            f"{readings.stamps[stamp]!r} stands again in row {line} "
            "with another value; give --timezone for a clock change, or --series-column",
        )
    if twice := len(given) - (source >= 0).sum():
        sheet.notes.append(f"{sheet.path}: {twice} readings stood twice, and count once")
    return np.where(source >= 0, readings.value[source], np.nan)


def _step(sheet: Sheet, instants: Array, rows: Array) -> int:
    """The usual number of seconds between readings."""
    if len(instants) < 2:
        raise InputError(f"{sheet.path}: has only one time stamp")
    gaps = np.diff(instants)
    lengths, counts = np.unique(gaps, return_counts=True)
    step = int(lengths[counts.argmax()])
    if step > 3600:
        raise InputError(
            f"{sheet.path}: readings are {step / 3600:g} hours apart; hourly or finer are needed"
        )
    if gaps.max() > 3600 * LONGEST_GAP_HOURS:
        raise sheet.error(
            rows[gaps.argmax() + 1],
            f"comes {gaps.max() / 86400:.0f} days after the reading before it, which is too long "
            "a gap to fill; is a date wrong (see --date-order)?",
        )
    return step


def _drop_dropouts(sheet: Sheet, values: Array) -> Array:
    """A lone instant at which every series reads zero is lost telemetry, not demand."""
    flowing = values.min(1) > 0
    lost = np.flatnonzero((values[1:-1] == 0).all(1) & flowing[:-2] & flowing[2:]) + 1
    if len(lost) and values.shape[1] > 2:
        values[lost] = np.nan
        sheet.notes.append(
            f"{sheet.path}: left out {len(lost)} lone instant(s) where all series read 0"
        )
    return values


def _to_kw(sheet: Sheet, readings: Readings, step: int) -> Array:
    if None in readings.units:
        sheet.notes.append(f"{sheet.path}: values without a unit were read as kW (see --unit)")
    units = [(unit or "kW").lower() for unit in readings.units]
    return np.array([_KW[u.rstrip("h")] * (3600 / step if u.endswith("h") else 1) for u in units])


def _hourly(sheet: Sheet, hour: Array, seconds: Array, values: Array) -> Array:
    """Means over each hour, each reading weighted by the time until the next; NaN for none."""
    weights = seconds[:, None] * ~np.isnan(values) / 3600
    total, covered = np.zeros((2, hour[-1] + 1, values.shape[1]))
    np.add.at(total, hour, weights * np.nan_to_num(values))
    np.add.at(covered, hour, weights)
    if partial := ((covered > 0) & (covered < 0.99)).any(1).sum():
        sheet.notes.append(
            f"{sheet.path}: {partial} hour(s) lack some readings, and take the mean of the rest"
        )
    return np.divide(total, covered, out=np.full_like(total, np.nan), where=covered > 0)


def _fill_gaps(sheet: Sheet, kw: Array, time: Array, names: list[str]) -> None:
    """Up to three hours by a straight line; longer gaps from a week, or else a day, before."""
    filled = []
    for name, series in zip(names, kw.T, strict=True):
        known, missing = np.flatnonzero(~np.isnan(series)), np.flatnonzero(np.isnan(series))
        if len(missing) > len(known):
            raise InputError(
                f"{sheet.path}: {name!r} has values for only {len(known)} of {len(kw)} hours"
            )
        for gap in (
            np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1) if len(missing) else []
        ):
            series[gap] = np.interp(gap, known, series[known])
            back = 168 if gap[0] >= 168 else 24
            for hour in gap if len(gap) > 3 and gap[0] >= back else []:
                series[hour] = series[hour - back]
            filled.append(f"{len(gap)} h of {name} from {time[gap[0]]}")
    if filled:
        sheet.notes.append(f"{sheet.path}: gaps were filled: {listing(filled, 5)}")
