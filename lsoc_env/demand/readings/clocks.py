"""From the readings' stamps to instants: ends and beginnings, periods, zones and clock changes."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.demand.readings.columns import Readings
from lsoc_env.demand.readings.timing import PERIODS_IN_A_DAY
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.stamps import ZONES, clocks_may_change, parse_stamps

HOUR, DAY = 3600, 86400


class Instants(NamedTuple):
    """In seconds, for each value."""

    utc: Array  # or on the first reading's clock, where no offset is known
    offset: Array  # of the local clock from that
    is_zoned: bool
    at_end: bool
    zone: str | None
    skipped: Array  # whether that zone has no such local time


def find_instants(readings: Readings, form: FileFormat, notes: list[str], name: object) -> Instants:
    timing, zone = readings.timing, zone_named(form.timezone) if form.timezone else None
    stamps = parse_stamps(timing.stamps, form.date_order, readings.error)
    clock, offset = stamps.seconds, stamps.offset
    if timing.utc is not None and offset is None:
        twin = parse_stamps(timing.utc, form.date_order, readings.error)
        offset = clock - twin.seconds + (0 if twin.offset is None else twin.offset)
    if timing.in_utc and offset is None:
        offset = 0 * clock
    if timing.period is not None:
        clock, offset = _of_periods(clock, timing.period, offset, zone)
    clock, offset = clock[readings.stamp], None if offset is None else offset[readings.stamp]
    closing = _closes_its_date(clock, readings.series)
    clock = clock + DAY * closing
    step = usual_step(clock)
    spans_days = clock.min() % DAY == step and clock.max() % DAY == 0
    at_end = timing.at_end or stamps.reach_24 or bool(closing.any() or spans_days)
    at_end = form.stamp == "end" or (at_end and not form.stamp and not stamps.intervals)
    at_end &= timing.period is None
    if at_end:
        notes.append(f"{name}: stamps were taken as the ends of their intervals (see --stamp)")

    is_zoned, again = offset is not None or zone is not None, _second_time(clock, readings)
    if again.mean() > 0.5 and not (clock % DAY).any():
        raise InputError(
            f"{name}: its dates repeat, and no column tells the time of day; head that one 'hour'"
        )
    skipped = np.zeros(len(clock), bool)
    if offset is None and zone:
        # At a change, an hour's end is written on the old clock by some and on the new by others.
        tried = [_offsets_in(zone, clock - shift, again) for shift in {0, step * at_end}]
        offset = min(tried, key=lambda found: found[1])[0]
        skipped = offsets_at(zone, clock - offset) != offset
    elif offset is None:
        offset = _clock_changes(clock - step * at_end, again, notes, name)
    elif not offset.any() and not zone:
        notes.append(f"{name}: stamps are in UTC; --timezone gives them a local clock")
    utc = clock - offset
    offset = offsets_at(zone, utc - at_end) if zone else offset
    return Instants(utc, offset, is_zoned, at_end, form.timezone, skipped)


def find_zone(name: str) -> tzinfo | None:
    """By a name such as America/New_York, or as a fixed clock such as PST or UTC-5."""
    if fixed := re.fullmatch(r"(?:utc|gmt)? ?([-+]) ?(0?\d|1[0-4]):?([0-5]\d)?", name.lower()):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hours = (ZONES | {"ut": 0}).get(name.lower())
        return None if hours is None else timezone(timedelta(hours=hours))


def zone_named(name: str, flag: str = "--timezone") -> tzinfo:
    if (zone := find_zone(name)) is None:
        raise InputError(f"{flag}: {name!r} is not a zone such as America/New_York, UTC or UTC-5")
    return zone


def offset_name(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def standard_time(zone: str, year: int) -> str:
    """The name of the fixed clock that this zone keeps in winter."""
    offsets = (zone_named(zone).utcoffset(datetime(year, month, 15)) for month in (1, 7))
    return offset_name(min(round((offset or timedelta()).total_seconds()) for offset in offsets))


def _seconds(times: Any) -> Array:
    return np.asarray(times.tz_localize(None).as_unit("s").asi8)


def offsets_at(zone: tzinfo, utc: Array) -> Array:
    distinct, inverse = np.unique(utc, return_inverse=True)
    local = pd.to_datetime(distinct, unit="s", utc=True).tz_convert(zone)
    return (_seconds(local) - distinct)[inverse]


def _offsets_in(zone: tzinfo, clock: Array, again: Array) -> tuple[Array, int]:
    """Also how many of these local times cannot be: in a skipped hour, or wrongly repeated."""
    keys, inverse = np.unique(2 * clock + again, return_inverse=True)
    local, is_first = keys // 2, keys % 2 == 0
    times = pd.to_datetime(local, unit="s")
    times = times.tz_localize(zone, ambiguous=is_first, nonexistent=pd.Timedelta(hours=1))
    utc = _seconds(times.tz_convert("UTC"))
    faults = (_seconds(times) != local).sum() + len(utc) - len(np.unique(utc))
    return (local - utc)[inverse], int(faults)


def usual_step(clock: Array) -> int:
    gaps, counts = np.unique(np.diff(np.unique(clock)), return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) else HOUR


def _in_order(clock: Array) -> Array:
    """The values from early to late, as far as the file has an order."""
    order, steps = np.arange(len(clock)), np.diff(clock)
    return order[::-1] if (steps < 0).sum() > (steps > 0).sum() else order


def _closes_its_date(clock: Array, series: Array) -> Array:
    """Which are a 00:00 that follows the last hour of the date that it bears."""
    order = _in_order(clock)
    order = order[np.argsort(series[order], kind="stable")]
    ordered, closing = clock[order], np.zeros(len(clock), bool)
    back = ordered[:-1] - ordered[1:]
    goes_back = (back >= DAY - HOUR) & (back < DAY) & (np.diff(series[order]) == 0)
    closing[order[1:]] = (ordered[1:] % DAY == 0) & goes_back
    return closing if closing.sum() > 0.75 * (clock % DAY == 0).sum() else closing & False


def _second_time(clock: Array, readings: Readings) -> Array:
    """Which readings repeat their series' stamp."""
    order, repeated = _in_order(clock), np.ones(len(clock), bool)
    key = (clock * len(readings.names) + readings.series)[order]
    repeated[order[np.unique(key, return_index=True)[1]]] = False
    return repeated


def _of_periods(
    day: Array, period: Array, offset: Array | None, zone: tzinfo | None
) -> tuple[Array, Array | None]:
    """The beginnings of numbered periods, which run on through a clock change."""
    last = pd.Series(period).groupby(day).transform("max").to_numpy()
    count = min(PERIODS_IN_A_DAY, key=lambda n: (n < last.max() * 24 / 25, n))
    length, more = DAY // count, (last - count) * 24 / count
    # Some number the repeated hour 25, and put it where it happened.
    following = np.r_[period[1:], 0]
    is_inserted = (period == 25) & (count == 24) & (following > 1) & (following < 6)
    if is_inserted.any():
        period = np.where(period == 25, period[is_inserted.argmax() + 1] - 1, period)
        more = more.clip(max=0)
    elapsed = (period - 1) * length
    shift = np.select([more == 1, (more == -1) & _springs(day + 2 * HOUR)], [-HOUR, HOUR])
    if zone and offset is None and shift.any() and not is_inserted.any():
        at_midnight = _offsets_in(zone, day, np.zeros(len(day), bool))[0]
        offset = offsets_at(zone, day - at_midnight + elapsed)
        return day + elapsed + offset - at_midnight, offset
    return day + elapsed + shift * (elapsed >= 2 * HOUR), offset


def _springs(clock: Array) -> Array:
    """Whether clocks go forward about then, north or south of the equator."""
    times = pd.to_datetime(clock, unit="s")
    date = 100 * times.month + times.day
    return np.asarray(clocks_may_change(clock) & ((date <= 407) | ((date >= 900) & (date <= 1007))))


def _clock_changes(clock: Array, again: Array, notes: list[str], name: object) -> Array:
    """Offsets, from the first reading's, that undo a repeated or a skipped Sunday-night hour."""
    offset = np.zeros(len(clock), int)
    for day in np.unique(clock[again & clocks_may_change(clock)] // DAY):
        repeats = again & (clock // DAY == day)
        if np.ptp(clock[repeats]) < HOUR:
            offset[repeats | (clock > clock[repeats].max())] -= HOUR
            notes.append(f"{name}: clocks went back on {np.datetime64(int(day), 'D')}")
    distinct = np.unique(clock)
    skips = (np.diff(distinct) == HOUR + usual_step(clock)) & _springs(distinct[1:])
    for after in distinct[1:][skips]:
        offset[clock >= after] += HOUR
        notes.append(
            f"{name}: the hour missing before {np.datetime64(int(after), 's')} was taken as a "
            "clock change (see --timezone)"
        )
    return offset
