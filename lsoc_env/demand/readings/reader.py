"""From files of meter readings to a History: one clock, hourly kW, no gaps."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.base.progress import counted
from lsoc_env.demand.history import History
from lsoc_env.demand.readings.cleaning import is_running_total, lost_telemetry, missing_codes
from lsoc_env.demand.readings.clocks import HOUR, Instants, find_instants, standard_time, usual_step
from lsoc_env.demand.readings.columns import Readings, find_readings, joined
from lsoc_env.demand.readings.green_button import is_xml, read_green_button
from lsoc_env.demand.readings.hourly import fill_gaps, hourly_means, intervals
from lsoc_env.demand.readings.overlap import Hourly, separate_loads
from lsoc_env.demand.readings.roles import NoLoadError
from lsoc_env.demand.readings.units import is_energy, kilo
from lsoc_env.demand.readings.values import codes_note
from lsoc_env.tables.archives import members
from lsoc_env.tables.cells import sheet_of
from lsoc_env.tables.formats import FileFormat

LONGEST_GAP_HOURS = 14 * 24
_OUR_FORM = re.compile(rb"timestamp,[^\r\n]+\n[-\d]{10}T\d\d:\d\d:00([-+]\d\d:\d\d)?,")


def read_history(path: str | os.PathLike[str], **options: Any) -> History:
    """Read meter readings, and turn them into hourly loads.

    Args:
        path: A CSV, xlsx, Parquet or Green Button XML file, or a gzip, zip or folder of such.
        options: These settle what a file leaves open: `columns`, `unit`, `date_order`, `stamp`,
            `timezone`, `series_column`, `value_column`, `encoding`, `decimal` and `sheet`.
            docs/your-data.md explains each.

    Returns:
        A History, for the setting `history`. Its `kw` (hours, series) has each hour's mean power,
        `time` (hours,) the local time at which each hour begins, and `names` (series,) the names.
        Its `notes` tell what was assumed or filled in.

    Raises:
        InputError: The file is damaged or ambiguous.
    """
    path, form = Path(path), FileFormat.parse(options, path)
    notes: list[str] = []
    readings = _read_files(path, form, notes)
    times = find_instants(readings, form, notes, path)
    instants, first, row = np.unique(times.utc, return_index=True, return_inverse=True)
    check_limit(len(instants) * len(readings.names), "cells in a table", path)
    values, stamps = _pivot(readings, row, times, notes, path), readings.stamp[first]
    step = _step(readings, instants, stamps, path)
    stated = None if readings.timing.seconds is None else readings.timing.seconds[stamps]
    names, units, totals, values = _loads(readings, instants, values, form, notes, path)

    offset, pieces = times.offset[first], []
    for column, unit, is_total in counted(zip(values.T, units, totals, strict=True), "series"):
        at = np.flatnonzero(~np.isnan(column))
        seconds = intervals(instants[at], times.at_end, step)
        if stated is not None:
            seconds = np.where((stated[at] > 0) & (stated[at] <= HOUR), stated[at], seconds)
        begins, size = instants[at] - seconds * times.at_end, column[at]
        if is_total:
            begins, seconds, size = instants[at][:-1], np.diff(instants[at]), np.diff(size).round(9)
            begins, seconds, size = (part[size >= 0] for part in (begins, seconds, size))
        if unit:
            size = size * (kilo(unit) * (HOUR / seconds if is_energy(unit) else 1))
        covers = np.minimum(np.diff(begins, append=np.inf), seconds.clip(max=HOUR))
        pieces.append(((begins + offset[0]) // HOUR, covers, size))
    if step == HOUR and (late := np.median((instants + offset[0]) % HOUR) // 60) in range(5, 56):
        notes.append(
            f"{path}: readings are at {late:.0f} minutes past, and count in the hour in which "
            "they begin (see --timezone)"
        )

    every = np.concatenate([hour for hour, *_ in pieces])
    hours = np.arange(every.min(), every.max() + 1)
    check_limit(len(hours) * len(names), "cells in a table", path)
    means = [
        hourly_means(hour - hours[0], covers, size, len(hours)) for hour, covers, size in pieces
    ]
    kw, covered = (np.column_stack(part) for part in zip(*means, strict=True))
    series = Hourly(names, kw, covered, hours % 24)
    names, kw, covered, _ = separate_loads(series, readings, notes, path)
    if partial := ((covered > 0) & (covered < 0.99)).any(1).sum():
        notes.append(f"{path}: {partial} hour(s) lack some readings, and take the mean of the rest")
    following = np.searchsorted(instants - times.at_end + offset[0], HOUR * hours)
    offsets = offset[following.clip(max=len(offset) - 1)]
    time = (HOUR * hours - offset[0] + offsets).astype("datetime64[s]").astype("datetime64[m]")
    _fill(kw, time, names, notes, path)
    minutes = offsets // 60 if times.is_zoned else None
    return History(time, minutes, np.array(names), kw, tuple(notes), str(path))


def _read_files(path: Path, form: FileFormat, notes: list[str]) -> Readings:
    """--columns may also name files of a folder or an archive, as FILE or as FILE:COLUMN."""
    files, parts, refusals, noted = members(path, notes), [], [], set()
    names = {file.name.replace(",", " ") for file, _ in files}
    picks = [name.partition(":") for name in form.columns or () if name.split(":")[0] in names]
    columns = [name for name in form.columns or () if name.split(":")[0] not in names]
    for file, content in counted(files, "files", len(files)):
        within = [column for name, _, column in picks if name == file.name.replace(",", " ")]
        if picks and not within:
            continue
        options = form.model_copy(update={"columns": (*columns, *filter(None, within)) or None})
        try:
            is_feed = is_xml(content)
            sheet = read_green_button(content, file) if is_feed else sheet_of(content, file, form)
            parts.append(find_readings(sheet, options))
        except NoLoadError as refusal:
            refusals.append(str(refusal))
            continue
        notes += [note for note in sheet.notes if note.removeprefix(str(file)) not in noted]
        noted |= {note.removeprefix(str(file)) for note in sheet.notes}
    if not parts:
        raise InputError(refusals[0])
    if refusals:
        causes = (text.split("; name one")[0] for text in refusals)
        notes.append(f"passed over {listing(causes, 3)}")
    readings = joined(parts)
    readings.is_chosen |= bool(picks)
    readings.is_ours = all(_OUR_FORM.match(text) for _, text in files) and not any(readings.units)
    if not len(readings.value):
        raise InputError(f"{path}: {listing(readings.names)} holds no reading")
    return readings


def _pivot(readings: Readings, row: Array, times: Instants, notes: list[str], path: Path) -> Array:
    """(instants, series), where readings that stand twice must agree."""
    at, source = (row, readings.series), np.full((row.max() + 1, len(readings.names)), -1)
    source[at] = np.arange(len(row))
    if len(clash := np.flatnonzero(readings.value[source[at]] != readings.value)):
        stamp, other = readings.stamp[both := [clash[0], source[at][clash[0]]]]
        if times.skipped[both].sum() == 1:  # it fell on the hour after
            year = times.utc[clash[0]].astype("datetime64[s]").item().year
            raise readings.error(
                stamp if times.skipped[clash[0]] else other,
                f"{times.zone} skips this hour; if the file keeps standard time all year, give "
                f"--timezone {standard_time(str(times.zone), year)}",
            )
        where = readings.where(other).removeprefix(f"{readings.files[readings.origin[stamp, 0]]}, ")
        raise readings.error(
            stamp,
            f"{readings.timing.stamps[stamp]!r} stands again in {where} with another value; "
            "for a clock change check --timezone and --stamp, or else give --series-column",
        )
    if twice := len(row) - (source >= 0).sum():
        notes.append(f"{path}: {twice} readings stood twice, and count once")
    return np.where(source >= 0, readings.value[source], np.nan)


def _step(readings: Readings, instants: Array, stamps: Array, path: Path) -> int:
    """The usual number of seconds between readings."""
    if len(instants) < 2:
        raise InputError(f"{path}: has only one time stamp")
    gaps = np.diff(instants)
    if (step := usual_step(instants)) > HOUR:
        raise InputError(
            f"{path}: readings are {step / HOUR:g} hours apart; hourly or finer are needed"
            + ", and a row for each day needs a column for each of its times, and no other"
            * (len(readings.names) > 20)
        )
    if gaps.max() > HOUR * LONGEST_GAP_HOURS:
        raise readings.error(
            stamps[gaps.argmax() + 1],
            f"comes {gaps.max() / 86400:.0f} days after the reading before it, which is too long "
            "a gap to fill; is a date wrong (see --date-order)?",
        )
    return step


def _loads(
    readings: Readings,
    instants: Array,
    values: Array,
    form: FileFormat,
    notes: list[str],
    path: Path,
) -> tuple[list[str], list[Any], list[bool], Array]:
    """The series that are load: their names, units, whether they are running totals, and values."""
    names, units = np.array(readings.names), np.array(readings.units, object)
    if (codes := np.apply_along_axis(missing_codes, 0, values)).any():
        notes.append(codes_note(path, values[codes]))
        values[codes] = np.nan
    totals = np.array([unit is None or is_energy(unit) for unit in units])
    totals[totals] = [is_running_total(column, instants) for column in values.T[totals]]
    empty = np.isnan(values).all(0)
    beside = totals & (not form.columns and not (totals | empty).all())
    for cause, left_out in [("a running total", beside), ("empty", empty)]:
        if left_out.any():
            notes.append(
                f"{path}: not used (see --columns): {listing(names[left_out], 40)} ({cause})"
            )
    kept = ~beside & ~empty
    names, units, totals, values = names[kept], units[kept], totals[kept], values[:, kept]
    if not kept.any():
        raise InputError(f"{path}: holds no reading but codes for a missing one")
    if totals.any():
        if None in units[totals]:
            raise InputError(
                f"{path}: {listing(names[totals])} only rises, as a running total does; give its "
                "--unit, such as kWh"
            )
        notes.append(
            f"{path}: taken as a running total, and read by its steps: {listing(names[totals])}"
        )
    elif (lost := lost_telemetry(values, instants)).any():
        values[lost] = np.nan
        notes.append(f"{path}: left out {lost.sum()} instant(s) where all series read 0")
    if None in units:
        notes.append(f"{path}: values without a unit were read as kW (see --unit)")
    return names.tolist(), units.tolist(), totals.tolist(), values


def _fill(kw: Array, time: Array, names: list[str], notes: list[str], path: Path) -> None:
    filled = []
    for name, series in zip(names, kw.T, strict=True):
        if 2 * (known := np.isfinite(series).sum()) < len(kw):
            raise InputError(
                f"{path}: {name!r} has values for only {known} of {len(kw)} hours; if an empty "
                "cell means that nothing was used, write 0 in it"
            )
        filled += [f"{len(gap)} h of {name} from {time[gap[0]]}" for gap in fill_gaps(series)]
    if filled:
        notes.append(f"{path}: gaps were filled: {listing(filled, 5)}")
