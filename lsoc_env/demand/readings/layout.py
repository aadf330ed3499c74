"""Finding the header and the rows of readings in a sheet."""

import re
from datetime import datetime, timedelta
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing
from lsoc_env.demand.readings.units import is_unit, unit_in
from lsoc_env.tables.cells import Cell, Sheet, text_of
from lsoc_env.tables.numbers import is_missing, is_number, is_unit_row
from lsoc_env.tables.stamps import full_year, is_date
from lsoc_env.tables.table import plain

_TIME_HEADER = re.compile(r"(date)?time(stamp)?(utc)?|date|stamp|epoch|unix(time)?")
_PACKED_HEADER = re.compile(r"date|time|datum|mmdd|mmjj")  # over stamps such as 2024071415
_DATE_PARTS = (
    re.compile(r"year|yr|yy+|jahr|jaar|année|año"),
    re.compile(r"month|mon?|mm?|monat|maand|mois|mes"),
    re.compile(r"day|d[ayd]?|tag|dag|jour|día"),
)
_WITHOUT_YEAR = re.compile(r"\d\d?[/.-]\d\d?\.? +\d\d?:\d\d.*")
MOST_PREAMBLE = 100  # rows


class Layout(NamedTuple):
    sheet: Sheet
    preamble: list[list[str]]
    header: list[str]
    rows: list[int]  # of the sheet
    columns: list[list[Cell]]
    date: int  # the first column of dates

    def texts(self, column: int) -> list[str]:
        return list(map(text_of, self.columns[column]))

    def coded(self, column: int) -> tuple[list[str], Array]:
        """A column's distinct texts, and each row's among them."""
        codes = {cell: at for at, cell in enumerate(dict.fromkeys(self.columns[column]))}
        return list(map(text_of, codes)), np.array(list(map(codes.get, self.columns[column])))

    def distinct(self, column: int) -> set[str]:
        return set(map(text_of, set(self.columns[column])))

    def error(self, row: int, cause: str) -> InputError:
        return self.sheet.error(self.rows[row], cause)


def bare(header: Cell) -> str:
    """As `plain`, and without what it has in brackets."""
    return plain(re.sub(r"\(.*\)|\[.*\]", "", text_of(header)))


def find_layout(sheet: Sheet) -> Layout:
    _spell_serial_dates(sheet)
    _join_split_dates(sheet)
    top, date = _first_reading(sheet)
    above = [list(map(text_of, row)) for row in sheet.rows[:top]]
    if len(above) > 1 and _is_misdated(above[-1], sheet.rows[top], date):
        raise sheet.error(top - 1, f"{above[-1][date]!r} is not a date and time")
    header, rows = _header(above, len(sheet.rows[0]), date), _data_rows(sheet, top, date)
    columns = [[sheet.rows[row][at] for row in rows] for at in range(len(header))]
    for at in range(len(header) - 1, date, -1):
        filled = [row for row, cell in zip(rows, columns[at], strict=True) if cell != ""]
        if top and header[at] == "" and not any(header[at:]) and filled:
            cause = "has more cells than the header; is a separator unquoted?"
            here, in_header = (sum(map(is_number, sheet.rows[row])) for row in (filled[0], top - 1))
            if here >= 24 + in_header:
                cause = "holds a day's readings under no header of times; head them 1, 2, 3, …"
            raise sheet.error(filled[0], cause)
    return Layout(sheet, above[:-1], header, rows, columns, date)


def _has_date(sheet: Sheet, top: int) -> bool:
    """Whether this row or one of the next two has."""
    return any(is_date(text_of(cell)) for row in sheet.rows[top : top + 3] for cell in row)


def _spell_serial_dates(sheet: Sheet) -> None:
    """Rewrite spreadsheet day numbers, Unix times and runs of digits under a time header."""
    for top, row in enumerate(sheet.rows[:30]):
        for at, name in enumerate(map(plain, row)):
            is_time = _TIME_HEADER.fullmatch(name) or (
                re.search("start|begin|date|time|datum|zeit", name) and not _has_date(sheet, top)
            )
            for below in sheet.rows[top + 1 :] if is_time or _PACKED_HEADER.search(name) else ():
                text = text_of(below[at]).replace(",", ".")
                if re.fullmatch(r"\d{10,}\.\d*|1\.\d+[eE]\+?\d\d?", text):  # saved as a float
                    text = f"{float(text):.0f}"
                if is_time and re.fullmatch(r"[2-7]\d{4}(\.\d+)?", text):
                    since = timedelta(minutes=round(1440 * float(text)))
                    below[at] = str(datetime(1899, 12, 30) + since)
                elif is_time and re.fullmatch(r"1\d{9}(\d{3}){0,3}", text):
                    below[at] = f"{np.datetime64(int(text[:10]), 's')}Z"
                elif re.fullmatch(r"(19|20)\d{8}(\d\d){0,2}", text):
                    below[at] = f"{text[:8]} {text[8:10]}:{text[10:12] or '00'}"
                else:
                    break


def _join_split_dates(sheet: Sheet) -> None:
    """Where no column has the date, join those of the year, month and day in the year's."""
    for top, row in enumerate(sheet.rows[:MOST_PREAMBLE]):
        names = list(map(bare, row))
        found = [[at for at, name in enumerate(names) if p.fullmatch(name)] for p in _DATE_PARTS]
        if not all(found):
            continue
        if _has_date(sheet, top):
            return
        parts = [columns[0] for columns in found]
        for below in sheet.rows[top:]:
            year, month, day = (text_of(below[at]).removesuffix(".0") for at in parts)
            if year.isdigit():
                below[parts[0]] = f"{full_year(year)}-{month}-{day}"
            below[:] = [cell for at, cell in enumerate(below) if at not in parts[1:]] + ["", ""]
        return


def _first_reading(sheet: Sheet) -> tuple[int, int]:
    """The first row of the first run of dated rows that holds numbers; and the date's column."""
    for top, row in enumerate(sheet.rows[:MOST_PREAMBLE]):
        date = next((at for at, cell in enumerate(row) if is_date(text_of(cell))), None)
        if date is None:
            continue

        def is_valued(other: list[Cell], date: int = date) -> bool:
            return any(map(is_number, other[:date] + other[date + 1 :]))

        def is_dated(other: list[Cell], date: int = date) -> bool:
            return is_date(text_of(other[date]))

        follows = all(map(is_dated, sheet.rows[top + 1 : top + 2]))
        labelled = any(  # as in a preamble, whereas the name of a series comes again
            re.search("date|start|end|from|to", text_of(cell), re.IGNORECASE)
            and all(other[at] != cell for other in sheet.rows[top + 1 :])
            for at, cell in enumerate(row[:date])
        )
        run = takewhile(is_dated, sheet.rows[top:])
        if follows and (is_valued(row) or not labelled) and any(map(is_valued, run)):
            return top, date
        if is_valued(row) and not any(row[:date]) and not _is_new_header(sheet, top + 1):
            return top, date
    if any(_WITHOUT_YEAR.fullmatch(text_of(cell)) for row in sheet.rows[:20] for cell in row):
        raise InputError(f"{sheet.path}: its time stamps have no year; add one to them")
    hint = "part cells by commas, semicolons, tabs or bars, and not by spaces"
    hint = hint if len(sheet.rows[0]) == 1 else "units belong in the header"
    raise InputError(f"{sheet.path}: no row near the top has a date and a number; {hint}")


def _is_new_header(sheet: Sheet, at: int) -> bool:
    """Whether this row is words over dated rows, so that the row above it is preamble."""
    words = [cell for row in sheet.rows[at : at + 1] for cell in row if cell != ""]
    if len(words) < 2 or any(is_number(cell) or is_date(text_of(cell)) for cell in words):
        return False
    return (
        sheet.rows[at] not in sheet.rows[:at] and _has_date(sheet, at) and not is_missing(words[0])
    )


def _is_misdated(row: list[str], first: list[Cell], date: int) -> bool:
    """Whether the row above the first reading is a reading too, whose stamp is spoilt."""
    numbers = [is_number(cell) for at, cell in enumerate(row) if at != date]
    is_alike = numbers == [is_number(cell) for at, cell in enumerate(first) if at != date]
    return is_alike and bool(re.match(r"\d+[-/.:]\d|#[A-Z/0]+[!?]?$", row[date]))


def _is_unit_cell(text: str) -> bool:
    return is_unit(text) or (not is_missing(text) and is_unit_row([text]))


def _header(above: list[list[str]], width: int, date: int) -> list[str]:
    """The last row above the readings, with the one before if that only adds units."""
    if len(above) > 2 and not above[-1][date] and any(_is_unit_cell(cell) for cell in above[-2]):
        above = above[:-1]  # loggers tell below the units how each value was sampled
    if len(above) > 1:
        names, units = above[-2:]
        alike = list(map(bool, names)) == list(map(bool, units)) and len(units) > 2
        if is_unit_row(units[1:]) or (
            any(map(_is_unit_cell, units))
            and (alike or not units[date])
            and not unit_in(" ".join(names))
            and all(name for name, unit in zip(names, units, strict=True) if unit)
            and (is_unit(units[-1]) or not _PACKED_HEADER.search(plain(units[date])))
        ):
            return [
                f"{name} ({unit.strip('()[]')})".strip() if unit.strip("()[]-–—") else name
                for name, unit in zip(names, units, strict=True)
            ]
    return above[-1] if above else [""] * width


def _data_rows(sheet: Sheet, top: int, date: int) -> list[int]:
    """The rows from `top` on, without comments, captions, repeated headers and a footer."""
    headers = sheet.rows[max(top - 2, 0) : top]
    rows = [at for at in range(top, len(sheet.rows)) if sheet.rows[at] not in headers]

    def is_prose(at: int) -> bool:
        row = sheet.rows[at]
        return not is_date(text_of(row[date])) and not any(map(is_number, row))

    marked = [at for at in rows if text_of(sheet.rows[at][0]).startswith("#")]
    comments = {at for at in marked if not is_date(text_of(sheet.rows[at][date]))}
    if valued := [sheet.lines[at] for at in sorted(comments) if not is_prose(at)]:
        sheet.notes.append(f"{sheet.path}, row {listing(valued)}: left out, as it begins with #")
    rows = [at for at in rows if at not in comments]

    while not is_date(text := text_of(sheet.rows[rows[-1]][date])) and (
        not text[:1].isdigit() or is_prose(rows[-1])
    ):
        sheet.notes.append(f"{sheet.path}, row {sheet.lines[rows.pop()]}: left out as a footer")
    captions = {
        at for at in rows if sheet.rows[at].count("") == len(sheet.rows[at]) - 1 and is_prose(at)
    }
    undated = [at for at in rows if is_missing(sheet.rows[at][date]) and at not in captions]
    for at in [*captions, *undated]:
        if units := [cell for cell in sheet.rows[at] if is_unit(text_of(cell))]:
            raise sheet.error(at, f"gives the unit {units[0]} anew; save each part as its own file")
    if len(undated) > max(1, len(rows) // 100):
        raise sheet.error(undated[0], f"has no time stamp, like {len(undated) - 1} other rows")
    if undated:
        lines = listing(sheet.lines[at] for at in undated)
        sheet.notes.append(f"{sheet.path}, row {lines}: left out, having no time stamp")
    return [at for at in rows if at not in captions and at not in undated]
