"""From the bytes of a CSV, xlsx or Parquet file to rows of cells."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError, check_limit, refused_as, require, unknown
from lsoc_env.base.progress import counted
from lsoc_env.base.storage import unescape
from lsoc_env.tables.formats import FileFormat

Cell = str | float  # a float only where the file holds a true number

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# A cell that is not text, with a formula and then no value.
_UNSAVED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # in a number format, what is only shown
_BLANKS = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"


class Percent(float):
    """A spreadsheet's number that is shown as a percentage. 5% holds 0.05."""


@dataclass
class Sheet:
    """The rows of a file that are not empty, all of one width."""

    path: Path
    rows: list[list[Cell]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # where each row stands in the file
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, row {self.lines[row]}: {cause}")


def text_of(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{100 * cell:.15g}%" if isinstance(cell, Percent) else f"{cell:.15g}"


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    check_limit(path.stat().st_size, "bytes in a file", path)
    return path.read_bytes()


def decode(content: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    """Text by its byte-order mark, else by `encoding`, else as UTF-8 or Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not marked and not encoding and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = content.decode(marked or encoding or "utf-8")
        except UnicodeDecodeError:
            if marked or encoding:
                raise
            text = content.decode("cp1252")
            notes.append(f"{path} is not UTF-8, and was read as Windows-1252 (see --encoding)")
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not a known encoding") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        tried = marked or encoding or "UTF-8 or Windows-1252"
        raise InputError(
            f"{path}, row {line}: is not {tried} text; name the code page with --encoding"
        ) from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: is not a text file")
    return text.rstrip("\0\x1a").lstrip("\ufeff")


def read_sheet(path: Path, form: FileFormat) -> Sheet:
    return sheet_of(read_bytes(path), path, form)


def sheet_of(content: bytes, path: Path, form: FileFormat) -> Sheet:
    sheet = Sheet(path)
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{path}: is packed with gzip; unpack it")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        rows = _workbook_rows(content, sheet, form.sheet)
    elif content.startswith(b"PAR1"):
        rows = _parquet_rows(content, path)
    else:
        rows = _text_rows(decode(content, path, form.encoding, sheet.notes), sheet)
    width = 0
    for line, row in counted(rows, f"rows of {path}"):
        while row and row[-1] == "":
            row.pop()
        if row:
            width = max(width, len(row))
            check_limit(width * (len(sheet.rows) + 1), "cells in a table", path)
            sheet.rows.append(row)
            sheet.lines.append(line)
    if not sheet.rows:
        raise InputError(f"{path}: is empty")
    for row in sheet.rows:
        row.extend([""] * (width - len(row)))
    return sheet


def _text_rows(text: str, sheet: Sheet) -> Iterator[tuple[int, list[Cell]]]:
    declared = re.match(r'"?sep=(.)"?[,;\t]*\r?(\n|\r)', text, re.IGNORECASE)
    sheet.delimiter = declared[1] if declared else _delimiter(text[:200_000])
    cells, lines = text.count(sheet.delimiter), max(text.count("\n"), text.count("\r"))
    check_limit(max(cells, lines), "cells in a table", sheet.path)
    check_limit(cells // (lines + 1), "columns in a table", sheet.path)
    reader = _reader(text, sheet.delimiter)
    try:
        for row in islice(reader, int(bool(declared)), None):
            check_limit(len(row), "columns in a table", f"{sheet.path}, row {reader.line_num}")
            yield reader.line_num, [unescape(cell.strip(_BLANKS)) for cell in row]
    except csv.Error as error:
        raise InputError(
            f"{sheet.path}, row {reader.line_num}: {error}; is a quote open?"
        ) from None


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _delimiter(sample: str) -> str:
    """The one that gives most rows the same width. The comma, also a decimal mark, loses ties."""

    def regularity(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for row in islice(_reader(sample, delimiter), 200))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max("\t;|,", key=regularity)


def _parquet_rows(content: bytes, path: Path) -> Iterator[tuple[int, list[Cell]]]:
    parquet = require("pyarrow.parquet", "parquet")
    with refused_as(f"{path}: is not a readable Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        check_limit(file.metadata.num_rows * file.metadata.num_columns, "cells in a table", path)
        frame = file.read().to_pandas()
    if frame.index.dtype.kind != "i":
        frame = frame.reset_index(names=frame.index.names if all(frame.index.names) else "time")
    yield 0, list(map(str, frame.columns))
    for line, row in enumerate(frame.astype(object).where(frame.notna(), None).to_numpy(), 1):
        yield line, list(map(_workbook_cell, row))


def _workbook_rows(
    content: bytes, sheet: Sheet, name: str | None
) -> Iterator[tuple[int, list[Cell]]]:
    import openpyxl

    with refused_as(f"{sheet.path}: is not a readable .xlsx workbook"):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_limit(unpacked // 5, "bytes in a file", f"{sheet.path}, taken as CSV")
        with warnings.catch_warnings(action="ignore"):  # of styles that openpyxl passes over
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        unsaved = _unsaved_formulas(content)
        if name is not None and name not in book.sheetnames:
            raise InputError(f"{sheet.path}: {unknown('sheet', name, book.sheetnames)}")
        for page in book.worksheets:
            page.reset_dimensions()  # files often state them wrongly
        page = book[name] if name else max(book.worksheets, key=_tabular)
        if name is None and len(book.worksheets) > 1:
            sheet.notes.append(f"{sheet.path}: the sheet {page.title!r} was read (see --sheet)")
        if cell := unsaved.get(page._worksheet_path):
            raise InputError(
                f"{sheet.path}, cell {cell}: has a formula without a saved value; open the "
                "workbook in a spreadsheet, and save it again"
            )
        for line, row in enumerate(page.iter_rows(), 1):
            check_limit(line, "cells in a table", sheet.path)
            yield line, [_workbook_cell(cell.value, cell.number_format) for cell in row]


def _unsaved_formulas(content: bytes) -> dict[str, str]:
    """The first in each sheet's file. openpyxl gives them as it does empty cells."""
    archive, found = zipfile.ZipFile(io.BytesIO(content)), {}
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        if cell := _UNSAVED.search(archive.read(name)):
            found[name] = cell[1].decode()
    return found


def _tabular(page: Any) -> tuple[bool, int]:
    """Ranks visible sheets by their first rows of two cells or more."""
    rows = islice(page.iter_rows(values_only=True), 20)
    return page.sheet_state == "visible", sum(sum(v is not None for v in row) > 1 for row in rows)


def _workbook_cell(value: object, number_format: str = "") -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        is_percent = "%" in number_format and "%" in _LITERAL.sub("", number_format)
        return Percent(value) if is_percent else float(value)
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # a time of 24:00 is a day 1
        value = datetime.timedelta(days=value.year == 1900, hours=value.hour, minutes=value.minute)
    if isinstance(value, datetime.timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, datetime.datetime):  # serial dates are a few microseconds off
        return str((value + datetime.timedelta(seconds=0.5)).replace(microsecond=0))
    return "" if value is None else str(value).strip(_BLANKS)
