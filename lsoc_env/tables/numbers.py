"""Numbers as people write them, with one decimal mark for a whole table."""

import math
import re
from collections.abc import Iterable, Sequence

from lsoc_env.tables.cells import Cell, Percent, Sheet, text_of

MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "n/e", "nan", "null", "none", "?"}

_SPACING = str.maketrans({"−": "-", **dict.fromkeys(" \xa0\u202f\u2009'’")})
_FORMS = {
    "point": re.compile(
        r"[-+]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)([eE][-+]?\d+)?%?"
    ),
    "comma": re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?%?"),
}
_UNIT_CELL = re.compile(
    r"[(\[]?(|[-–—%]|h|hours?|[kmg]?(w|va|var)h?|k?v|ohms?|pu|"
    r"(°|deg(rees?)?[ _]?)[cfk]|celsius|fahrenheit|kelvin)[)\]]?",
    re.IGNORECASE,
)
# What multiplies a unit: a factor with its sign, as in x1000, 10^3 and '000, or a word for one.
FACTOR = (
    r"(?:(?<![a-z])x|[×*÷]) ?(?:10+|1[,. ]000|0?[.,]0*1)(?!\d| ?-?min)|10 ?(?:\^|\*\*) ?-?\d|"
    r"10⁻?[¹²³⁴-⁹]|(?<![\w.])1e[-+]?\d|(?<![\w.,:-])000s?\b|(?<![a-z])(?:(?:thousand|hundred|"
    r"[mb]illion)(?:th)?s?|ten(?:s|ths?)|lakhs?|tsd|tausend|mio|milliers|тыс|млн)"
    r"(?![ _]?(?!of\b|watt|[kmg]?(?:wh?|va)\b)[^\W\d_])"  # Thousand Oaks is a place
)
_UNSURE = (
    "may hold a decimal mark or a thousands separator; give --decimal point or --decimal comma"
)
_PLAIN = {"point": str.maketrans("", "", ","), "comma": str.maketrans(",", ".", ".")}


def _tidy(text: str) -> str:
    return text.translate(_SPACING)


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or any(f.fullmatch(_tidy(cell)) for f in _FORMS.values())


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_percent(cell: Cell) -> bool:
    return cell.endswith("%") if isinstance(cell, str) else isinstance(cell, Percent)


def is_unit_row(row: Sequence[Cell]) -> bool:
    """A row below the header that holds only units, or dashes for none."""
    return all(isinstance(cell, str) and _UNIT_CELL.fullmatch(cell) for cell in row)


def decimal_mark(sheet: Sheet, cells: Iterable[tuple[int, Cell]], given: str | None) -> str:
    """`point` or `comma`, from the first of the (row, cell) pairs that reads only one way."""
    if given:
        return given
    doubtful = None
    for row, cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(_tidy(cell))]
            if len(fits) == 1:
                return fits[0]
            if fits and ("," in cell or sheet.delimiter == ";"):
                doubtful = doubtful or (row, cell)
    if doubtful:
        raise sheet.error(doubtful[0], f"{doubtful[1]!r} {_UNSURE}")
    return "point"


def check_points(sheet: Sheet, rows: Sequence[int], cells: Sequence[Cell]) -> None:
    """Refuse a column such as 750, 1.000 and 1.500, whose points may part thousands."""
    dotted = [at for at, cell in enumerate(cells) if isinstance(cell, str) and "." in cell]
    may_part = dotted and all(re.fullmatch(r"[1-9]\.\d{3}", text_of(cells[at])) for at in dotted)
    if may_part and any(re.fullmatch(r"[1-9]\d\d", text_of(cell)) for cell in cells):
        raise sheet.error(rows[dotted[0]], f"{cells[dotted[0]]!r} {_UNSURE}")


def to_number(cell: Cell, mark: str) -> float:
    """NaN for a missing value. Raises ValueError, with the cause, for anything but a number."""
    if not isinstance(cell, str):
        return cell
    if is_missing(cell):
        return math.nan
    text = _tidy(cell)
    if not _FORMS[mark].fullmatch(text):
        like = f" with a decimal {mark}, like the others (see --decimal)" if is_number(cell) else ""
        raise ValueError(f"{cell!r} is not a number{like}")
    value = float(text.rstrip("%").translate(_PLAIN[mark]))
    if math.isinf(value):
        raise ValueError(f"{cell!r} is too large")
    return value / 100 if text.endswith("%") else value
