"""Tables with known columns: contracts, notices and the parts of a grid."""

import difflib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing, unknown, warn, warn_once
from lsoc_env.tables.cells import Cell, read_sheet, text_of
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.names import name_index
from lsoc_env.tables.numbers import (
    FACTOR,
    check_points,
    decimal_mark,
    is_missing,
    is_percent,
    is_unit_row,
    to_number,
)
from lsoc_env.tables.stamps import is_clock, parse_stamps

YES, NO = {"yes", "y", "true", "1", "x"}, {"no", "n", "false", "0"}
_UNITS = {"w", "wh", "va", "var", "v", "ohm", "hour", "c", "pct", "pu"}
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}
# The columns that hold shares of 1, with the least that a percentage in each can mean. A tap of
# 2.5% would be a step from the nominal ratio, and not the ratio.
_SHARES = {"charge": 0, "compliance": 0, "level": 0, "levels": 0, "tap": 0.5, "voltage_pu": 0.5}
_SCALE = re.compile(rf"{FACTOR}|\b[mg](wh?|va|var)\b", re.IGNORECASE)  # no column is in these


def plain(header: Cell) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", text_of(header).casefold())


class Table:
    """The rows below the header, which is the first row that names the required columns."""

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str],
        form: FileFormat,
        has_others: bool = False,
    ) -> None:
        """With `has_others`, further columns are expected, as in another program's table."""
        self._sheet = sheet = read_sheet(path, form)
        self._decimal, self.path = form.decimal, path
        known = {plain(name): name for name in [*required, *optional]}
        hits = [len(known.keys() & set(map(plain, row))) for row in sheet.rows[:50]]
        top = int(np.argmax(hits))
        header = list(map(plain, sheet.rows[top]))
        self._columns = {known[name]: at for at, name in enumerate(header) if name in known}
        absent = [name for name in known if name not in header]
        others = [text_of(cell) for cell in sheet.rows[top] if plain(cell) not in {"", *known}]
        others = [] if has_others else others
        for other in others:
            if close := difflib.get_close_matches(plain(other), absent, n=1, cutoff=0.7):
                raise sheet.error(
                    top, f"unknown column {other!r}; did you mean {known[close[0]]!r}?"
                )
        if lacking := [name for name in required if name not in self._columns]:
            raise InputError(f"{path}: has no column {listing(lacking)}")
        if twice := [name for name in self._columns if header.count(plain(name)) > 1]:
            raise sheet.error(top, f"the column {twice[0]!r} stands twice")
        if others:
            unused = f"{path}: the column {listing(others)} was not used"
            meant = listing(known[name] for name in absent)
            sheet.notes.append(f"warning: {unused}; is it one of {meant}?" if meant else unused)
        if scales := [c for row in sheet.rows[:top] for c in row if _SCALE.search(text_of(c))]:
            sheet.notes.append(f"warning: {path}: {scales[0]!r} above the header was not applied")
        self._rows = [
            index
            for index, row in enumerate(sheet.rows[top + 1 :], top + 1)
            if row != sheet.rows[top] and not (text_of(row[0]).startswith("#") and not any(row[1:]))
        ]
        self._factors: dict[str, float] = {}  # from the units in a row of them to the columns' own
        self._in_percent: set[str] = set()  # the columns of shares whose unit is given as %
        self._read_units(top, ["%" * ("%" in text_of(cell)) for cell in sheet.rows[top]])
        if self._rows and is_unit_row([self._cells(column)[0] for column in self._columns]):
            self._read_units(row := self._rows.pop(0), sheet.rows[row])
            converted = f"; {listing(self._factors)} were converted" if self._factors else ""
            where = f"{path}, row {sheet.lines[row]}"
            sheet.notes.append(f"{where}: was read as the columns' units{converted}")
        if self._rows and plain(sheet.rows[self._rows[-1]][0]) in ("total", "sum"):
            sheet.notes.append(f"{path}, row {sheet.lines[self._rows.pop()]}: left out as a total")
        last = max(at for at, name in enumerate(header) if name)
        for index in self._rows:
            if any(cell != "" for cell in sheet.rows[index][last + 1 :]):
                raise sheet.error(index, "has more cells than the header; is a separator unquoted?")
        for note in sheet.notes:
            warn(note)

    def _read_units(self, row: int, units: Sequence[Cell]) -> None:
        """A column's name holds its unit. A stated one may differ from that by its prefix."""
        for column, at in self._columns.items():
            text = text_of(units[at]).strip("()[]-–—")
            (given, factor), (wanted, base) = _unit(text), _unit_of(column)
            is_share = (given == "pct" and column in _SHARES) or (given == "pu" and not wanted)
            if text and given != wanted and not is_share:
                cause = f"gives {column} in {text}; convert it to the unit in the column's name"
                raise self._sheet.error(row, cause)
            if is_share and given == "pct":
                self._in_percent.add(column)
            elif text and not is_share and factor != base:
                self._factors[column] = factor / base

    def __len__(self) -> int:
        return len(self._rows)

    def error(self, row: int, cause: object) -> InputError:
        return self._sheet.error(self._rows[row], str(cause))

    def _cells(self, column: str) -> list[Cell]:
        at = self._columns.get(column)
        return ["" if at is None else self._sheet.rows[index][at] for index in self._rows]

    def texts(self, column: str, required: bool = True) -> list[str]:
        texts = list(map(text_of, self._cells(column)))
        if required and "" in texts:
            raise self.error(texts.index(""), f"{column} is empty")
        return texts

    def indices(self, column: str, what: str, names: Sequence[str], required: bool = True) -> Array:
        """Where each row's name stands among `names`, or -1. Case counts only if it must."""
        index, found = name_index(names), []
        for row, name in enumerate(self.texts(column, required)):
            found.append(index.get(name, index.get(name.casefold(), -1)))
            if name and found[-1] < 0:
                raise self.error(row, f"{column}: {unknown(what, name, names)}")
        return np.array(found, int)

    def flags(self, column: str, default: bool) -> Array:
        texts = [text.lower() for text in self.texts(column, required=False)]
        for row, text in enumerate(texts):
            if text not in {"", *YES, *NO}:
                raise self.error(row, f"{column} must be yes or no, not {text!r}")
        return np.array([text in YES if text else default for text in texts], bool)

    def numbers(
        self,
        column: str,
        default: float | None = None,
        least: float = -math.inf,
        strict: bool = False,
    ) -> Array:
        """A column's values. Only an empty cell takes the default; NaN is refused."""
        values = []
        cells = self._cells(column)
        mark = self._mark(cells)
        for row, cell in enumerate(cells):
            if cell == "" and default is not None:
                value = default
            else:
                value = self._number(row, column, cell, mark)
            if value < least or (strict and value == least):
                bound = "above" if strict else "at least"
                raise self.error(row, f"{column} is {value:g}, and must be {bound} {least:g}")
            values.append(value)
        return np.array(values, float)

    def lists(self, column: str) -> list[tuple[float, ...]]:
        """A column whose cells each hold several numbers, such as `0 0.5 1` or `0%; 50%`."""
        cells = self._cells(column)
        items = [(row, item) for row, cell in enumerate(cells) for item in _split(cell)]
        in_sheet = ((self._rows[row], item) for row, item in items)
        mark = decimal_mark(self._sheet, in_sheet, self._decimal)
        values: list[tuple[float, ...]] = [()] * len(self)
        for row, item in items:
            values[row] += (self._number(row, column, item, mark),)
        return values

    def _mark(self, cells: list[Cell]) -> str:
        """The column itself tells its decimal mark if it can; the other columns otherwise."""
        rows = self._sheet.rows

        def evidence() -> Iterator[tuple[int, Cell]]:
            yield from zip(self._rows, cells, strict=True)
            if any(isinstance(cell, str) and re.search("[.,]", cell) for cell in cells):
                yield from ((index, cell) for index in self._rows for cell in rows[index])

        mark = decimal_mark(self._sheet, evidence(), self._decimal)
        if mark == "point" and not self._decimal:
            check_points(self._sheet, self._rows, cells)
        return mark

    def _number(self, row: int, column: str, cell: Cell, mark: str) -> float:
        if is_missing(cell):
            raise self.error(row, f"{column} is {cell or 'empty'}, and must be a number")
        if column.endswith("_hour") and is_clock(text := text_of(cell)) and "-" not in text:
            at = parse_stamps([f"1970-01-01 {text}"], None, lambda _, cause: self.error(row, cause))
            return float(at.seconds[0] / 3600)
        try:
            value = to_number(cell, mark)
        except ValueError as error:
            raise self.error(row, f"{column}: {error}") from None
        if is_percent(cell) and column.endswith("_pct"):
            return round(100 * value, 12)
        if column in self._in_percent and not is_percent(cell):
            if 0 < value < 2:
                warn_once(
                    f"warning: {self.path}: {column} is in %, but {value:g} is read as {value:.0%}"
                )
                return value
            cell, value = f"{value:g}%", value / 100
        if is_percent(cell) and value < _SHARES.get(column, math.inf):
            raise self.error(row, f"{column} cannot be {text_of(cell)}; give the value itself")
        return value * self._factors.get(column, 1)


def _unit_of(column: str) -> tuple[str, float]:
    """By a word of its name, as in `rating_kva` and `hours_left`."""
    return next((unit for unit in map(_unit, column.split("_")) if unit[0] in _UNITS), ("", 1.0))


def _unit(text: str) -> tuple[str, float]:
    """A unit without its prefix, in the words of the columns' names; and the prefix's factor."""
    name = re.sub(r"^deg(rees?)?", "", plain(text.replace("%", "pct")))
    name = {"h": "hour", "hours": "hour", "ohms": "ohm", "celsius": "c"}.get(name, name)
    if name[:1] in _PREFIXES and name[1:] in _UNITS:
        return name[1:], _PREFIXES[name[0]]
    return name, 1.0


def _split(cell: Cell) -> list[Cell]:
    """Commas part the items only where nothing else does, and they cannot be a decimal mark."""
    if not isinstance(cell, str):
        return [cell]
    text = re.sub(r"\s+%", "%", cell.strip("[]() "))
    items = re.split(r"\s*[;|/]\s*|,?\s+", text)
    if len(items) == 1 and not re.fullmatch(r"0,\d*[2-9]\d*|\d+,0+", text):
        items = text.split(",")
    return [item for item in items if item]
