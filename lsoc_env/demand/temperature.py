"""The air's temperature in a task's hours, from a weather file that may keep another clock."""

import shlex
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing
from lsoc_env.demand.build import row_at
from lsoc_env.demand.forecaster import clock
from lsoc_env.demand.history import History
from lsoc_env.demand.readings.clocks import (
    HOUR,
    find_instants,
    offset_name,
    standard_time,
    zone_named,
)
from lsoc_env.demand.readings.columns import Readings, joined
from lsoc_env.demand.readings.hourly import (
    SHORT_GAP_HOURS,
    fill_gaps,
    hourly_means,
    intervals,
)
from lsoc_env.demand.readings.weather import STANDARD, SYMBOLS, is_implausible, read_weather
from lsoc_env.tables.archives import members
from lsoc_env.tables.formats import FileFormat

WARMEST_HOURS = range(11, 19)  # of a usual day, on a local clock


class AirFile(NamedTuple):
    """A weather file, and the options that settle what it leaves open."""

    path: Path
    column: str | None = None
    unit: str | None = None
    timezone: str | None = None


class _Times(NamedTuple):
    """In seconds since 1970."""

    local: Array
    utc: Array | None  # where the zone is known


def read_temperatures(
    air: AirFile, form: FileFormat, load: History, starts: Array, hours: int
) -> tuple[Array, list[str]]:
    """°C (starts, hours) from each of these local times of the load on, and notes on the reading.

    The two are joined on instants where both zones are known, and else on the local clock.
    """
    path, notes = air.path, list[str]()
    form = FileFormat(**form.model_dump(include={"encoding", "decimal", "date_order", "timezone"}))
    files = [
        read_weather(content, file, air.column, air.unit, form)
        for file, content in members(path, notes)
    ]
    if len({file.clock for file in files}) > 1 and not air.timezone:
        raise InputError(f"{path}: its files state different clocks; give --temperature-timezone")
    notes += [note for file in files for note in file.notes]
    readings = joined([file.readings for file in files])
    if not len(readings.value):
        raise InputError(f"{path}: {files[0].column!r} holds no reading")
    needed = _load_times(load, starts, hours, form.timezone)
    given, at_end, zone = _air_times(readings, air, files[0].clock, form, starts[0].item().year)

    if given.utc is not None and needed.utc is not None:
        seconds, wanted = given.utc, needed.utc
    else:
        seconds, wanted = given.local, needed.local
        is_station = needed.utc is not None and any(readings.names)
        notes += _same_clock(readings, given.local, zone, path, is_station)
        zone = f"{zone or 'no stated zone'}, taken to be the load's clock"
    first, local = wanted.min(), needed.local.astype("datetime64[s]").astype("datetime64[m]")
    hour, wanted = (seconds - first - at_end) // HOUR, (wanted - first) // HOUR
    years = np.unique(given.local.astype("datetime64[s]").astype("datetime64[Y]"))
    if not np.isin(year := local.astype("datetime64[Y]"), years).any():
        raise InputError(
            f"{path}: the years differ: it is of {listing(years)}, and the load of {year.min()}; "
            f"give that year's weather, or write {year.min()} in the stamps of a typical year"
        )
    _check_readings(readings, hour, wanted, local, air)
    sound = ~is_implausible(readings.value)
    start = hour[sound].min()
    series = _hourly_means(seconds[sound], hour[sound] - start, readings.value[sound], at_end)
    celsius = _filled(series, wanted - start, local, notes, path)
    notes.append(
        f"{path}: the air is the column {files[0].column!r}, in {SYMBOLS[files[0].unit]}, stamped "
        f"{'at the ends of intervals ' * at_end}in {zone} (see --temperature-timezone); in the "
        f"task's hours it is {celsius.min():.1f} to {celsius.max():.1f} °C, and hottest at "
        f"{local.flat[celsius.argmax()]} on the load's clock"
    )
    return celsius, notes


def _load_times(load: History, starts: Array, hours: int, timezone: str | None) -> _Times:
    rows = np.array([row_at(load, start.item()) for start in starts])
    local = np.array([clock(load, row, hours) for row in rows], "datetime64[s]").astype(np.int64)
    if load.offset_minutes is not None:
        offset = 60 * load.offset_minutes[rows.clip(max=len(load.time) - 1)]
    elif timezone:
        offset = np.array([_offset_at(timezone, start.item()) for start in starts])
    else:
        return _Times(local, None)
    return _Times(local, (local[:, 0] - offset)[:, None] + HOUR * np.arange(hours))


def _offset_at(timezone: str, when: datetime) -> int:
    offset = zone_named(timezone).utcoffset(when)
    return round(offset.total_seconds()) if offset else 0


def _air_times(
    readings: Readings, air: AirFile, stated: str | None, form: FileFormat, year: int
) -> tuple[_Times, bool, str | None]:
    """The readings' times, whether they end their intervals, and the name of their zone.

    Offsets in the stamps count first, then the option, then what the file states. A file without
    any of these is on the load's clock.
    """

    def in_zone(name: str | None) -> tuple[_Times, bool]:
        unmarked = replace(readings, timing=replace(readings.timing, in_utc=False))
        found = find_instants(unmarked, form.model_copy(update={"timezone": name}), [], air.path)
        return _Times(found.utc + found.offset, found.utc if found.is_zoned else None), found.at_end

    written, at_end = in_zone(None)
    if written.utc is not None:
        offsets = np.unique(written.local - written.utc).tolist()
        return written, at_end, " and ".join(map(offset_name, offsets))
    asked = STANDARD if (air.timezone or "").lower() in (STANDARD, "lst") else air.timezone
    named = asked or stated or ("UTC" if readings.timing.in_utc else None)
    zone = form.timezone if named in (None, STANDARD) else named
    if zone is None:
        if asked:
            raise InputError("--temperature-timezone: standard time needs the load's --timezone")
        return written, at_end, named and "standard time"
    zone_named(zone, "--temperature-timezone")
    standard = standard_time(zone, year)
    times = in_zone(zone)[0]
    runs_on = len(np.unique(times.local)) < len(np.unique(written.local))  # through the spring
    if runs_on and not named:
        stamp = readings.stamp[(times.local != written.local).argmax()]
        raise readings.error(
            stamp,
            f"{zone} skips {readings.timing.stamps[stamp]!r}, so this file keeps another clock; "
            f"give --temperature-timezone {standard} for standard time all year, or UTC",
        )
    if STANDARD in (asked, stated) or runs_on:
        return in_zone(standard)[0], at_end, f"standard time all year, {standard}"
    return (times, at_end, zone) if named else (written, at_end, None)


def _same_clock(
    readings: Readings, local: Array, zone: str | None, path: Path, is_station: bool
) -> list[str]:
    """Warnings against taking the two clocks for one. The air is warmest in the afternoon."""
    hours, which = np.unique(local // HOUR % 24, return_inverse=True)
    usual_c = np.bincount(which, readings.value) / np.bincount(which)
    warmest = hours[usual_c.argmax()]
    is_off = np.ptp(usual_c) > 1 and warmest not in WARMEST_HOURS
    if is_off and zone == "UTC":
        raise InputError(
            f"{path}: is in UTC, where its days are warmest at {warmest}:00, and the load states "
            "no zone; give the load's with --timezone, such as America/New_York"
        )
    if zone:
        return [
            f"warning: {path} is in {zone}, and the load may not be; give the load's --timezone"
        ]
    if is_off:
        return [
            f"warning: {path}: its days are warmest at {warmest}:00, so it may keep another clock "
            "than the load; give --temperature-timezone, and the load's --timezone"
        ]
    if is_station:
        return [
            f"warning: {path} names a station and no zone, and stations often keep standard time "
            "or UTC all year; give --temperature-timezone standard, UTC or the load's zone"
        ]
    return []


def _check_readings(
    readings: Readings, hour: Array, wanted: Array, local: Array, air: AirFile
) -> None:
    """`hour` numbers each reading's hour, and `wanted` those that begin at the times `local`."""
    if np.unique([hour, readings.series], axis=1).shape[1] > len(np.unique(hour)):
        names = [readings.names[at] for at in np.unique(readings.series)]
        choice = shlex.quote(",".join(filter(None, [air.column, names[0]])))
        how = f"--temperature-column {choice}" if len(readings.files) == 1 else "one's file"
        raise InputError(f"{air.path}: holds several stations, {listing(names)}; give {how}")
    odd = is_implausible(readings.value)
    if (refused := odd & (np.isin(hour, wanted) | (odd.mean() > 0.01))).any():
        raise readings.error(
            readings.stamp[refused.argmax()],
            f"{readings.value[refused][0]:g} °C is no air temperature; check the value and "
            "--temperature-unit, and divide tenths of a degree by ten",
        )
    if (outside := (wanted < hour[~odd].min()) | (wanted > hour[~odd].max())).any():
        first, last = np.array(readings.timing.stamps)[readings.stamp[hour.argsort()[[0, -1]]]]
        raise InputError(
            f"{air.path}: runs from {first} to {last}, but the task needs {local[outside][0]} on "
            "the load's clock; demand.start, or a plan's --time, chooses other hours"
        )
    if np.isin(wanted, hour + np.arange(SHORT_GAP_HOURS)[:, None]).mean() < 0.5:
        raise InputError(
            f"{air.path}: most of the task's hours, from {local.min()} on, have no reading; one "
            f"is needed at least every {SHORT_GAP_HOURS} hours"
        )


def _hourly_means(seconds: Array, hour: Array, celsius: Array, at_end: bool) -> Array:
    """By the time for which each reading stands. Reports of one instant count as their mean."""
    instants, first, which = np.unique(seconds, return_index=True, return_inverse=True)
    values = np.bincount(which, celsius) / np.bincount(which)
    covers = np.minimum(np.diff(instants, append=np.inf), intervals(instants, at_end, HOUR))
    return hourly_means(hour[first], covers, values, hour.max() + 1)[0]


def _filled(series: Array, wanted: Array, local: Array, notes: list[str], path: Path) -> Array:
    """The series in the wanted hours, with a note on those that had no reading."""
    gap_hours = np.zeros(len(series), int)
    for gap in fill_gaps(series):
        gap_hours[gap] = len(gap)
    if (longest := gap_hours[wanted].max()) > 0:
        is_long = longest > SHORT_GAP_HOURS
        notes.append(
            f"{'warning: ' * int(is_long)}{path}: hours without a reading were filled"
            f"{', some from other days' * int(is_long)}: {listing(local[gap_hours[wanted] > 0], 3)}"
        )
    return np.asarray(series[wanted])
