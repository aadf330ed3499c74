"""Which columns of a table are load, which name the series, and which give their units."""

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lsoc_env.base.errors import InputError, listing, unknown
from lsoc_env.base.progress import counted
from lsoc_env.demand.readings.headers import (
    COMMODITY,
    FEW_COLUMNS,
    doubt,
    judge,
    other_quantity,
    says_load,
)
from lsoc_env.demand.readings.layout import Layout
from lsoc_env.demand.readings.units import is_unit, symbol, unit_in, without_unit
from lsoc_env.demand.readings.values import holds_numbers, read_values
from lsoc_env.tables.cells import text_of
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.numbers import decimal_mark, is_percent
from lsoc_env.tables.table import plain

_ID_HEADER = re.compile(
    r"|index|unnamed\d*|row|no|(pt|load|site|zone|bldg|building|data)?id|"
    r"(meter|customer|account|serial|premise|device|site)(serial)?(id|no|nr|number)?|nmi|mpan|ean(code)?"
)
UNIT_HEADER = re.compile(r"unit|uom|einheit|eenheid", re.IGNORECASE)


class NoLoadError(InputError):
    """All that a table holds is something else. Among other files, it is passed over."""


class Roles(NamedTuple):
    keys: list[int]  # the columns that name the series, in the long form
    values: list[int]
    units: dict[int, int]  # for columns of values, the column that gives their unit
    doubts: dict[int, str]  # what else a column of values may be
    unused: list[int]  # columns of text


def find_roles(table: Layout, timed: set[int], form: FileFormat) -> Roles:
    header, columns, path = table.header, table.columns, table.sheet.path
    rest = [at for at in range(len(header)) if at not in timed]
    left_out = {at: "empty" for at in rest if header[at] and set(columns[at]) == {""}}
    rest = [at for at in rest if set(columns[at]) != {""}]
    labels = [at for at in counted(rest, "columns", len(rest)) if not _is_numeric(table, at)]
    of_units = [at for at in labels if _gives_units(table, at)]
    is_mixed = any(len(stated_units(table.distinct(at))) > 1 for at in of_units)
    keys = find_keys(table, timed, labels, is_mixed)
    if form.series_column:
        keys = [_named(table, form.series_column)]
    values = numeric = [at for at in rest if at not in labels and at not in keys]
    doubts = _name_apart(header, numeric)
    units = {  # the nearest after each, or else before it
        at: min(of_units, key=lambda other: (other < at, abs(other - at)))
        for at in (rest if of_units else ())
    }
    chosen = [name for name in form.columns or () if not keys or is_header(table, name, keys)]
    if form.value_column or chosen:
        names = [form.value_column] if form.value_column else chosen
        values, doubts = [_named(table, name) for name in names], {}
    else:
        kinds = _commodities(table, labels)
        stated = {at: () if keys else stated_units(table.distinct(at)) for at in of_units}
        about = [
            with_foreign_unit(" ".join([header[at], *kinds]), stated.get(units.get(at, -1), ()))
            + " %" * is_percent(columns[at][0])
            for at in values
        ]
        verdicts = judge(about, [_may_count(table, at) for at in values])
        for at, (cause, is_out) in zip(values, verdicts, strict=True):
            (left_out if is_out else doubts).update({at: cause} if cause else {})
        values = [at for at in values if at not in left_out]
    for at in (at for at in labels if not _ID_HEADER.fullmatch(plain(header[at]))):
        if len(texts := set(columns[at])) <= 3:
            left_out[at] = listing(sorted(map(text_of, texts - {""})))
    unused = [
        (header[at] or f"number {at + 1}") + (f" ({left_out[at]})" if at in left_out else "")
        for at in sorted({*rest, *left_out} - {*keys, *values, *units.values()})
    ]
    if not values:
        found = described(table, numeric, units, form, left_out) or listing(unused)
        raise NoLoadError(
            f"{path}: no column holds demand{f', only {found}' if found else ''}; "
            "name one with --columns"
        )
    if unused:
        table.sheet.notes.append(f"{path}: not used (see --columns): {listing(unused, 40)}")
    return Roles(keys, values, units, doubts, [at for at in labels if at not in {*keys, *of_units}])


def _is_numeric(table: Layout, at: int) -> bool:
    is_id = any(table.header) and _ID_HEADER.fullmatch(plain(table.header[at]))
    return not is_id and holds_numbers(table.columns[at])


def _may_count(table: Layout, at: int) -> bool:
    """Whether its values are all one, or whole numbers no larger than a year."""
    texts = set(map(text_of, table.columns[at][:500])) - {""}
    return len(texts) == 1 or all(text.isdigit() and int(text) < 2100 for text in texts)


def stated_units(texts: Iterable[str]) -> set[str]:
    """Those of the cells that are units, of power or of anything else."""
    return {text.lower() for text in texts if is_unit(text) or other_quantity(f"({text})")}


def _gives_units(table: Layout, at: int) -> bool:
    if len(texts := table.distinct(at)) > FEW_COLUMNS:
        return False
    if UNIT_HEADER.search(table.header[at]):
        return bool(stated_units(texts))
    return any(map(is_unit, texts - {"W"} or texts))  # among others, W is west


def _name_apart(header: list[str], columns: list[int]) -> dict[int, str]:
    """Give each column a header that --columns can name. Those that shared one are in doubt."""
    doubts, alike = {}, dict[str, list[int]]()
    for number, at in enumerate(columns, 1):
        header[at] = header[at] or f"series {number}"
        alike.setdefault(header[at].casefold(), []).append(at)
    for _, *later in alike.values():
        for number, at in enumerate(later, 2):
            header[at], doubts[at] = f"{header[at]} #{number}", "the same load again"
    return doubts


def _commodities(table: Layout, labels: list[int]) -> list[str]:
    """Labels such as "Gas usage" that all rows have."""
    texts = [found.pop() for found in map(table.distinct, labels) if len(found) == 1]
    return [text for text in texts if says_load(text) and doubt(text) == (COMMODITY, True)]


def with_foreign_unit(name: str, stated: Iterable[str]) -> str:
    """The name, and its unit too where a column gives it one that is not of power."""
    units = [f"({unit})" for unit in stated]
    return name if unit_in(name) or any(map(unit_in, units)) else " ".join([name, *units])


def find_keys(
    table: Layout, timed: set[int], labels: list[int], is_mixed: bool = False
) -> list[int]:
    """Where the stamps repeat: the label that tells their rows apart, or all that do together.

    Among rows of mixed units, a few repeats are enough.
    """
    when = list(zip(*(table.columns[at] for at in timed), strict=True))
    if len(set(when)) > 0.75 * len(when) and not is_mixed:
        return []

    def told_apart(columns: list[int]) -> int:
        return len(set(zip(when, *(table.columns[at] for at in columns), strict=True)))

    labels = [at for at in labels if 1 < len(set(table.columns[at])) < len(when)]
    keys = [max(labels, key=lambda at: told_apart([at]))] if labels else []
    for at in labels:
        if told_apart([*keys, at]) > 1.1 * told_apart(keys):
            keys.append(at)
    return sorted(keys)


def described(
    table: Layout,
    columns: list[int],
    units: dict[int, int],
    form: FileFormat,
    causes: dict[int, str],
) -> str:
    """For a message: each column with its unit, its sum, and any cause against it."""
    texts = []
    for at in columns:
        stated = stated_units(table.distinct(units[at])) if at in units else ()
        unit = "" if unit_in(table.header[at]) else "/".join(map(symbol, sorted(stated)))
        facts = [unit, causes.get(at)]
        try:
            cells = zip(table.rows, table.columns[at], strict=True)
            values = read_values(table, at, decimal_mark(table.sheet, cells, form.decimal))
            facts.insert(1, f"sum {np.nansum(values):,.1f}")
        except InputError:  # it need not be readable unless it is chosen
            pass
        texts.append(f"{table.header[at]} ({', '.join(filter(None, facts))})")
    return listing(texts, 40)


def as_flag(names: Iterable[str]) -> str:
    """These names as the value of --columns, ready for a shell."""
    return shlex.quote(",".join(name.replace(",", " ") for name in names))


def is_header(table: Layout, name: str, keys: Sequence[int] = ()) -> bool:
    return _find_column(table, name) not in (None, *keys)


def _find_column(table: Layout, name: str) -> int | None:
    found = find_name(name, [*table.header, *map(without_unit, table.header)])
    return None if found is None else found % len(table.header)


def _named(table: Layout, name: str) -> int:
    if (found := _find_column(table, name)) is None:
        raise InputError(f"{table.sheet.path}: {unknown('column', name, table.header)}")
    return found


def find_name(name: str, names: Sequence[str]) -> int | None:
    """Where it stands. Case, spaces and punctuation count only if they must, as in A+ and A-."""
    for form in (str.strip, lambda text: re.sub(r"[\s,]", "", text.casefold()), plain):
        if form(name) in (forms := list(map(form, names))):
            return forms.index(form(name))
    return None
