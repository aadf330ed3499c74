"""Finding the stamps, series and units in a table of meter readings, wide or long."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing, unknown
from lsoc_env.tables.cells import Cell, Sheet, text_of
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.numbers import decimal_mark, is_missing, is_number, is_unit_row, to_number
from lsoc_env.tables.stamps import ZONES, is_clock, is_date
from lsoc_env.tables.table import plain

_UNIT = re.compile(r"(?<![a-z])(?:[kmg]wh?|wh|(?<=[(\[_])w)(?![a-z])", re.IGNORECASE)
_NOT_DEMAND = re.compile(
    r"kvar|mvar|°|(?<![a-z])(temp(erature)?|price|cost)(?![a-z])|[$€£]", re.IGNORECASE
)
_TIME_HEADER = re.compile(r"(date)?time(stamp)?(utc)?|date|stamp|epoch|unix(time)?")
_HOUR_HEADER = re.compile(r"(hour|hr|he|hb)(ending|beginning|ofday)?|time")
_ID_HEADER = re.compile(r"|index|unnamed\d*|row|no|(pt|meter|load|customer|site)?id|meter|customer")
_ENDING = re.compile(r"(?<![a-z])(end|ending|he)(?![a-z])|(hour|interval|period)end", re.IGNORECASE)


@dataclass
class Readings:
    """One entry for each value in the table."""

    names: list[str]  # of the series
    units: list[str | None]
    stamps: list[str]
    stamp_row: Array  # the sheet's row for each stamp
    at_end: bool  # whether the table says that its stamps end their intervals
    stamp: Array  # (values,) index into `stamps`
    series: Array  # (values,) index into `names`
    value: Array  # (values,)


def find_readings(sheet: Sheet, form: FileFormat, wanted: str | None = None) -> Readings:
    """Of demand; or, given a pattern, of the columns whose headers have it, if any do."""
    _spell_serial_dates(sheet)
    top, date = _first_reading(sheet)
    header = _header(sheet, top)
    rows = _data_rows(sheet, top, date)
    columns = [[sheet.rows[row][at] for row in rows] for at in range(len(header))]
    for at in range(len(header) - 1, date, -1):
        filled = [row for row, cell in zip(rows, columns[at], strict=True) if cell != ""]
        if top and header[at] == "" and not any(header[at:]) and filled:
            raise sheet.error(filled[0], "has more cells than the header; is a separator unquoted?")
    stamps, used, at_end = _stamps(header, columns, date)
    rest = [
        at for at, cells in enumerate(columns) if at not in used and any(c != "" for c in cells)
    ]
    if empty := [
        name for name, cells in zip(header, columns, strict=True) if name and set(cells) == {""}
    ]:
        sheet.notes.append(f"{sheet.path}: the column {listing(empty)} is empty, and was left out")
    key, values = _roles(sheet, header, columns, rest, form, wanted)

    cells = ((row, cell) for at in values for row, cell in zip(rows, columns[at], strict=True))
    mark = decimal_mark(sheet, cells, form.decimal)
    value = np.column_stack([_numbers(sheet, rows, header[at], columns[at], mark) for at in values])
    stamp: Array = np.indices(value.shape)[0]
    series: Array = np.indices(value.shape)[1]
    names = [_without_unit(header[at]) or f"series {number}" for number, at in enumerate(values, 1)]
    units = [_unit_in(header[at]) for at in values]
    stamp_row = np.array(rows)
    if _by_time_of_day(names):  # a row for each day
        at_end = names[-1] == "24"
        stamps = [f"{day.removesuffix(' 00:00:00')} {time}" for day in stamps for time in names]
        stamp, stamp_row = np.arange(value.size), np.repeat(rows, len(names))
        names, units, series = ["load"], [None], 0 * series
    if key is not None:
        labels = list(map(text_of, columns[key]))
        if "" in labels:
            raise sheet.error(rows[labels.index("")], f"{header[key]} is empty")
        index = {name: at for at, name in enumerate(dict.fromkeys(labels))}
        names, units = list(index), units * len(index)
        series = series + np.array([index[label] for label in labels])[:, None]
    if len(set(names)) < len(names):
        raise InputError(f"{sheet.path}: two columns are named {max(names, key=names.count)!r}")
    shared = _shared_unit(sheet, top, header, columns)
    units = [form.unit or unit or shared for unit in units]
    return Readings(
        names, units, stamps, stamp_row, at_end, stamp.ravel(), series.ravel(), value.ravel()
    )


def _spell_serial_dates(sheet: Sheet) -> None:
    """Rewrite spreadsheet day numbers and Unix times under a time header as dates."""
    for top, row in enumerate(sheet.rows[:30]):
        for at in (at for at, cell in enumerate(row) if _TIME_HEADER.fullmatch(plain(cell))):
            for below in sheet.rows[top + 1 :]:
                text = text_of(below[at]).replace(",", ".")
                if re.fullmatch(r"[2-7]\d{4}(\.\d+)?", text):
                    since = timedelta(minutes=round(1440 * float(text)))
                    below[at] = str(datetime(1899, 12, 30) + since)
                elif re.fullmatch(r"1\d{9}(000)?", text):
                    below[at] = f"{np.datetime64(int(text[:10]), 's')}Z"
                else:
                    break


def _first_reading(sheet: Sheet) -> tuple[int, int]:
    """The first row with a date and a value, above another such row; and the date's column."""
    for top, row in enumerate(sheet.rows[:100]):
        dates = [at for at, cell in enumerate(row) if is_date(text_of(cell))]
        below = [text_of(other[dates[0]]) for other in sheet.rows[top + 1 : top + 2] if dates]
        valued = any(is_number(c) or is_missing(c) for at, c in enumerate(row) if at not in dates)
        alone = dates and any(is_number(cell) for cell in row) and not any(row[: dates[0]])
        if dates and valued and (alone or all(map(is_date, below))):
            while top and _is_stamped_alike(sheet.rows[top - 1], row, dates[0]):
                top -= 1  # a reading that is no number, and not the header
            return top, dates[0]
    raise InputError(f"{sheet.path}: no row near the top has a date and a number")


def _is_stamped_alike(row: list[Cell], other: list[Cell], date: int) -> bool:
    return is_date(text_of(row[date])) and row[:date] == other[:date] and any(row[date + 1 :])


def _header(sheet: Sheet, top: int) -> list[str]:
    above = [list(map(text_of, row)) for row in sheet.rows[:top]]
    if len(above) > 1 and is_unit_row(above[-1][1:]):
        units = [unit if _UNIT.search(unit) else "" for unit in above[-1]]
        return [f"{name} {unit}".strip() for name, unit in zip(above[-2], units, strict=True)]
    return above[-1] if above else [""] * len(sheet.rows[0])


def _data_rows(sheet: Sheet, top: int, date: int) -> list[int]:
    """The rows from `top` on, without comments, repeated headers and a footer."""
    rows = [
        at
        for at, row in enumerate(sheet.rows[top:], top)
        if not (top and row == sheet.rows[top - 1]) and not text_of(row[0]).startswith("#")
    ]
    while not (text := text_of(sheet.rows[rows[-1]][date]))[:1].isdigit() and not is_date(text):
        sheet.notes.append(f"{sheet.path}, row {sheet.lines[rows.pop()]}: left out as a footer")
    return rows


def _stamps(
    header: list[str], columns: list[list[Cell]], date: int
) -> tuple[list[str], set[int], bool]:
    """Each row's stamp as one text, the columns that went into it, and whether it is an end."""
    first = [text_of(cells[0]) for cells in columns]
    dates = [at for at, cells in enumerate(columns) if at == date or _all_dates(cells[:5])]
    clocks = [at for at, text in enumerate(first) if is_clock(text)]
    hours = [
        at
        for at, name in enumerate(header)
        if _HOUR_HEADER.fullmatch(plain(name)) and first[at].isdigit()
    ]
    zones = [at for at, text in enumerate(first) if text.lower() in ZONES and len(text) > 1]

    def starting(candidates: list[int]) -> list[int]:
        return sorted(candidates, key=lambda at: bool(_ENDING.search(header[at])))[:1]

    parts = starting(dates)
    stamps = list(map(text_of, columns[parts[0]]))
    at_end = False
    if all(":" not in text or text.endswith(" 00:00:00") for text in stamps[:500]):
        parts += starting(clocks) or hours[:1]
        if len(parts) > 1:
            times = list(map(text_of, columns[parts[1]]))
            at_end = "24" in times
            stamps = [
                f"{d.removesuffix(' 00:00:00')} {t}" for d, t in zip(stamps, times, strict=True)
            ]
    if zones:
        stamps = [f"{text} {zone}" for text, zone in zip(stamps, columns[zones[0]], strict=True)]
    at_end = at_end or bool(_ENDING.search(header[parts[-1]]))
    return stamps, {date, *dates, *clocks, *hours, *zones}, at_end


def _all_dates(cells: list[Cell]) -> bool:
    return all(is_date(text_of(cell)) for cell in cells)


def _roles(
    sheet: Sheet,
    header: list[str],
    columns: list[list[Cell]],
    rest: list[int],
    form: FileFormat,
    wanted: str | None,
) -> tuple[int | None, list[int]]:
    """The column that names the series, in the long form; and the columns of values."""

    def named(name: str) -> int:
        if plain(name) not in map(plain, header):
            raise InputError(f"{sheet.path}: {unknown('column', name, header)}")
        return list(map(plain, header)).index(plain(name))

    def numeric(at: int) -> bool:
        sample = [cell for cell in columns[at][:2000] if not is_missing(cell)]
        identifier = any(header) and _ID_HEADER.fullmatch(plain(header[at]))
        return not identifier and 2 * sum(map(is_number, sample[:50])) >= len(sample[:50])

    labels = [at for at in rest if not numeric(at)]
    values = [at for at in rest if at not in labels and not _NOT_DEMAND.search(header[at])]
    if wanted:
        values = [at for at in rest if at not in labels]
        values = [at for at in values if re.search(wanted, header[at], re.IGNORECASE)] or values
    when = list(zip(*(cells for at, cells in enumerate(columns) if at not in rest), strict=True))
    keys = []
    if len(set(when)) <= 0.75 * len(when):  # the stamps repeat, so some column tells them apart
        keys = [at for at in labels if 1 < len(set(columns[at])) < len(when)]
    key = named(form.series_column) if form.series_column else next(iter(keys), None)
    values = [named(form.value_column)] if form.value_column else [at for at in values if at != key]
    if not values and wanted:
        raise InputError(f"{sheet.path}: no column beside the time holds numbers")
    if not values:
        raise InputError(f"{sheet.path}: no column holds demand; name one with --value-column")
    if key is not None and len(values) > 1 and not _by_time_of_day([header[at] for at in values]):
        raise InputError(
            f"{sheet.path}: any of {listing(header[at] for at in values)} may hold the demand of "
            f"each {header[key]}; name one with --value-column"
        )
    if unused := [
        header[at] or f"number {at + 1}" for at in rest if at != key and at not in values
    ]:
        sheet.notes.append(f"{sheet.path}: the column {listing(unused)} was not used")
    return key, values


def _by_time_of_day(names: list[str]) -> bool:
    counted = [list(map(str, range(first, first + 24))) for first in (0, 1)]
    return len(names) >= 24 and (names in counted or all(map(is_clock, names)))


def _numbers(sheet: Sheet, rows: list[int], name: str, cells: list[Cell], mark: str) -> Array:
    if mark == "point":
        try:
            quick = np.array(cells, float)
            if not np.isinf(quick).any():
                return quick
        except ValueError:
            pass
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        try:
            values[at] = to_number(cell, mark)
        except ValueError as error:
            raise sheet.error(rows[at], f"{name}: {error}") from None
    return values


def _unit_in(text: str) -> str | None:
    found = _UNIT.search(text)
    return found[0] if found else None


def _without_unit(header: str) -> str:
    """`L7 (MW)` names the series L7, which is then in kW like all others."""
    if not _UNIT.search(header):
        return header
    return re.sub(r"[(\[]\s*[)\]]|\bin\s*$", "", _UNIT.sub("", header)).strip(" _-/,") or "load"


def _shared_unit(
    sheet: Sheet, top: int, header: list[str], columns: list[list[Cell]]
) -> str | None:
    """The unit that a column of units, a title or a known publisher gives to all series."""
    for name, cells in zip(header, columns, strict=True):
        if _UNIT.fullmatch(text_of(cells[0])):
            if len({text_of(cell).lower() for cell in cells}) > 1:
                raise InputError(f"{sheet.path}: the column {name!r} mixes units")
            return text_of(cells[0])
    if list(map(plain, header)) == ["timestamp", "timezone", "name", "ptid", "load"]:
        return "MW"  # NYISO's zonal load, whose files name no unit
    return _unit_in(
        " ".join(text_of(cell) for row in sheet.rows[: max(top - 1, 0)] for cell in row)
    )
