"""The numbers in a column of readings, without those that only stand for a missing one."""

import re
from itertools import islice

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.demand.readings.layout import Layout
from lsoc_env.tables.cells import Cell, Percent, text_of
from lsoc_env.tables.numbers import is_missing, is_number, is_percent, to_number

# What loggers write for no reading: nines, and the ends of a machine's whole numbers.
_CODES = [float(f"{'9' * digits}.{'9' * places}") for digits in range(2, 11) for places in range(4)]
_CODES += [6999, 7999, 8888, 9900, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
_NO_READING = r"missing( data)?|no ?data|invalid|bad|faulty?|err(or)?|suspect"
# In place of a number, or after a suspect one.
_FLAG = re.compile(rf"{_NO_READING}|mm?|x|\*+|/+|-+|[-\d.,]+ ?[s*]", re.IGNORECASE)
_FLAG_HEADER = re.compile(r"flag|status|[qk][uv]alit|\bqc\b", re.IGNORECASE)
_NO_USE = re.compile(r"(no|zero|geen|kein|pas de|sin) (us[ae]|cons[ou]m|verbr)\w*", re.IGNORECASE)


def holds_numbers(cells: list[Cell]) -> bool:
    """By the first cells that are neither empty nor flags. Flags alone are no numbers."""
    sample = list(islice((c for c in cells[:2000] if not (is_missing(c) or _is_flag(c))), 50))
    return 2 * sum(map(is_number, sample)) >= len(sample) > 0 or all(map(is_missing, cells[:2000]))


def _is_flag(cell: Cell) -> bool:
    return isinstance(cell, str) and not is_missing(cell) and bool(_FLAG.fullmatch(cell))


def read_values(table: Layout, column: int, mark: str, is_alone: bool = False) -> Array:
    """NaN where the cell, or its column of flags, says that there is no reading.

    An empty cell is 0 where that column says that nothing was used. Flags stand right after their
    readings, or anywhere if these are the table's only ones.
    """
    values, flagged = _numbers(table, column, mark)
    every = range(len(table.header))
    for at in every if is_alone else every[column + 1 : column + 3]:
        if _FLAG_HEADER.search(table.header[at]):
            flags, row = table.coded(at)
            is_bad = [bool(re.fullmatch(_NO_READING, flag, re.IGNORECASE)) for flag in flags]
            flagged |= np.array(is_bad)[row] & ~np.isnan(values)
            unused = np.array([bool(_NO_USE.fullmatch(flag)) for flag in flags])[row]
            values[unused & np.isnan(values)] = 0
        elif not is_alone and holds_numbers(table.columns[at]):
            break
    if flagged.any():
        rows = listing(np.array(table.sheet.lines)[table.rows][flagged], 3)
        table.sheet.notes.append(
            f"{table.sheet.path}: {table.header[column]} is flagged as missing or suspect, and "
            f"left out, in row {rows}"
        )
    return np.where(flagged, np.nan, values)


def _numbers(table: Layout, column: int, mark: str) -> tuple[Array, Array]:
    """Also which cells are flags."""
    cells = table.columns[column]
    values, flagged = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    if mark == "point" and Percent not in set(map(type, cells)):
        try:
            quick = np.array(cells, float)
            if not np.isinf(quick).any():
                return quick, flagged
        except ValueError:
            pass
    for at, cell in enumerate(cells):
        try:
            values[at] = to_number(cell, mark)
        except ValueError as error:
            if not _is_flag(cell):
                raise table.error(at, f"{table.header[column]}: {error}") from None
            flagged[at] = True
    if (share := next(filter(is_percent, cells), None)) is not None:
        table.sheet.notes.append(
            f"warning: {table.sheet.path}: {table.header[column]} holds percentages, and "
            f"{text_of(share)} was read as {to_number(share, mark):g}"
        )
    return values, flagged


def like_codes(values: Array) -> Array:
    """A mask. Such a value is a code only if it also lies where no true reading could."""
    return np.isin(np.abs(values), _CODES)


def codes_note(path: object, codes: Array) -> str:
    which = listing(f"{code:.12g}" for code in np.unique(codes))
    return (
        f"{path}: {len(codes)} reading(s) of {which} were left out, as a code for a missing value"
    )
