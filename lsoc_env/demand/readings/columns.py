"""From tables of meter readings, wide or long, to one list of values with their stamps."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing, unknown
from lsoc_env.demand.readings.headers import COMMODITY, EXPORT, HEAT, doubt, judge, says_load
from lsoc_env.demand.readings.layout import Layout, find_layout
from lsoc_env.demand.readings.leftovers import check_units
from lsoc_env.demand.readings.roles import (
    UNIT_HEADER,
    Roles,
    as_flag,
    described,
    find_name,
    find_roles,
    is_header,
    stated_units,
    with_foreign_unit,
)
from lsoc_env.demand.readings.timing import Timing, by_time_of_day, find_timing
from lsoc_env.demand.readings.units import symbol, unit_in, without_unit
from lsoc_env.demand.readings.values import read_values
from lsoc_env.tables.cells import Sheet, text_of
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.names import alike
from lsoc_env.tables.numbers import check_points, decimal_mark, is_number
from lsoc_env.tables.table import plain


@dataclass
class Readings:
    """One entry for each value in the tables."""

    names: list[str]  # of the series
    units: list[str | None]
    timing: Timing
    files: list[Path]
    origin: Array  # (stamps, 2) an index into `files`, and the line there
    stamp: Array  # (values,) index into the timing's stamps
    series: Array  # (values,) index into `names`
    value: Array  # (values,)
    doubts: dict[str, str] = field(default_factory=dict)  # by series, what else it may be
    # By series, what --columns must name to choose it, where that is more than its name.
    choices: dict[str, list[str]] = field(default_factory=dict)
    is_chosen: bool = False  # whether the user named the series
    is_ours: bool = False  # whether the file has the form in which LSOC writes series

    def error(self, stamp: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.where(stamp)}: {cause}")

    def where(self, stamp: int | np.integer) -> str:
        return f"{self.files[self.origin[stamp, 0]]}, row {self.origin[stamp, 1]}"

    def only(self, values: Array) -> "Readings":
        return replace(
            self, stamp=self.stamp[values], series=self.series[values], value=self.value[values]
        )


def find_readings(sheet: Sheet, form: FileFormat) -> Readings:
    table = find_layout(sheet)
    timing, timed = find_timing(table)
    roles = keys, values, unit_columns, *_ = find_roles(table, timed, form)
    header, rows = table.header, table.rows
    names = [without_unit(header[at]) for at in values]
    counts = Counter(names)
    names = [n if counts[n] == 1 else header[at] for n, at in zip(names, values, strict=True)]
    daily = by_time_of_day(timing, names)
    if keys and len(values) > 1 and not daily:
        raise InputError(
            f"{sheet.path}: any of {described(table, values, unit_columns, form, roles.doubts)} "
            f"may hold the demand of each {header[keys[-1]]}; name one, as with --value-column "
            f"{shlex.quote(header[max(values, key=lambda at: says_load(header[at]))])}"
        )
    cells = (pair for at in values for pair in zip(rows, table.columns[at], strict=True))
    mark = decimal_mark(sheet, cells, form.decimal)
    for at in values if mark == "point" and not form.decimal else ():
        check_points(sheet, rows, table.columns[at])
    value = _values(table, values, mark, may_choose=not daily)
    stamp, series = map(np.asarray, np.indices(value.shape))
    lines = np.array(sheet.lines)[rows]
    doubts = {
        n: roles.doubts[at] for n, at in zip(names, values, strict=True) if at in roles.doubts
    }
    if daily:
        timing, stamp, lines = daily, np.arange(value.size), lines.repeat(len(names))
        names, values, series, doubts = ["load"], values[:1], 0 * series, {}
    columns = [name for name in form.columns or () if is_header(table, name, keys)]
    choices, is_chosen = {}, bool(form.columns)
    if keys:
        names, label, doubts, is_chosen = _labels(table, roles, form)
        values, series = values * len(names), 0 * series + label[:, None]
        choices = {name: [*columns, name] for name in names}
    if len(set(names)) < len(names):
        raise InputError(f"{sheet.path}: --columns names {max(names, key=names.count)!r} twice")
    series = np.where(np.isnan(value), -1, series)
    units = [form.unit] * len(names) if form.unit else _units(table, values, unit_columns, series)
    if not form.unit:
        bare = [name for name, unit in zip(names, units, strict=True) if not unit]
        check_units(table, roles, bare)
    origin = np.column_stack([0 * lines, lines])
    found = stamp.ravel(), series.ravel(), value.ravel()
    readings = Readings(names, list(units), timing, [sheet.path], origin, *found)
    readings.doubts, readings.choices, readings.is_chosen = doubts, choices, is_chosen
    return readings.only(readings.series >= 0)


def _values(table: Layout, columns: list[int], mark: str, may_choose: bool) -> Array:
    """(rows, columns). A column that cannot be read need not be one that the user wants."""
    found = []
    for at in columns:
        try:
            found.append(read_values(table, at, mark, len(columns) == 1))
        except InputError as error:
            others = [table.header[other] for other in columns if other != at and may_choose]
            choice = as_flag(list(filter(says_load, others))[:8] or others[:8])
            advice = f"; if it is no load, name the loads, such as --columns {choice}"
            raise InputError(f"{error}{advice * bool(others)}") from None
    return np.column_stack(found)


def _labels(
    table: Layout, roles: Roles, form: FileFormat
) -> tuple[list[str], Array, dict[str, str], bool]:
    """A long table's series, each row's among them or -1, their doubts, and if they are chosen."""
    path, keys = table.sheet.path, roles.keys
    for at in keys:
        if "" in (texts := table.texts(at)):
            raise table.error(texts.index(""), f"{table.header[at]} is empty")
    labels = list(map(" ".join, zip(*map(table.texts, keys), strict=True)))
    every, chosen, doubts = list(dict.fromkeys(labels)), set(), {}
    for name in form.columns or ():
        if (found := find_name(name, every)) is not None:
            chosen.add(every[found])
        elif not is_header(table, name, keys):
            raise InputError(f"{path}: {unknown('series', name, every)}")
    left_out = {label: label for label in every if chosen and label not in chosen}
    if not chosen:
        stated: dict[str, set[str]] = {label: set() for label in every}
        if (units := roles.units.get(roles.values[0])) is not None:
            for label, unit in set(zip(labels, table.columns[units], strict=True)):
                stated[label] |= stated_units([text_of(unit)])
        verdicts = judge([with_foreign_unit(label, stated[label]) for label in every])
        doubts = {label: v.cause for label, v in zip(every, verdicts, strict=True) if v.cause}
        doubts = _unused_text(table, roles.unused, labels) | doubts
        table.sheet.notes.extend(alike(every, "series"))
        out = {label: v.cause for label, v in zip(every, verdicts, strict=True) if v.is_out}
        if len(out) < len(every):
            left_out = {label: f"{label} ({cause})" for label, cause in out.items()}
    if left_out:
        others = listing(left_out.values(), 40)
        table.sheet.notes.append(f"{path}: not used (see --columns): {others}")
    index = {name: at for at, name in enumerate(n for n in every if n not in left_out)}
    return list(index), np.array([index.get(label, -1) for label in labels]), doubts, bool(chosen)


def _unused_text(table: Layout, unused: list[int], labels: list[str]) -> dict[str, str]:
    """Warn of text that each series keeps to, and in which they differ. Returns its doubts."""
    doubts = {}
    for at in unused:
        pairs = dict.fromkeys(zip(labels, table.texts(at), strict=True))
        texts, header = dict(pairs.keys()), table.header[at]
        words = {text for text in texts.values() if not is_number(text)}
        if len(pairs) == len(texts) and len(words) > 1:
            shown = listing(f"{text!r} for {label}" for label, text in texts.items())
            table.sheet.notes.append(
                f"warning: {table.sheet.path}: the series differ in {header}, which was not used "
                f"(see --columns and --series-column): {shown}"
            )
            for label, text in texts.items():
                if (found := doubt(text)) in ((COMMODITY, True), (EXPORT, True)):
                    doubts[label] = f"{found[0]} ({header}: {text})"
    return doubts


def _units(
    table: Layout, columns: list[int], unit_columns: dict[int, int], series: Array
) -> list[str | None]:
    """For each series, by its header, a column of units, the preamble or a known publisher.

    `columns` holds each one's values, and `series` (rows, ...) tells in which rows.
    """
    units = [unit_in(table.header[at]) for at in columns]
    for at in {unit_columns[at] for at in columns if at in unit_columns}:
        texts, text = table.coded(at)
        stated: dict[int, set[str]] = {}
        for pair in np.unique((series * len(texts) + text[:, None])[series >= 0]).tolist():
            number, which = divmod(pair, len(texts))
            if not units[number] and unit_columns[columns[number]] == at:
                stated.setdefault(number, set()).update(stated_units([texts[which]]))
        for number, found in stated.items():
            if len(found) > 1:
                raise InputError(
                    f"{table.sheet.path}: the column {table.header[at]!r} mixes units: "
                    f"{listing(sorted(found))}"
                )
            units[number] = unit_in(f"({found.pop()})") if found else None
    shared = None if all(units) else _shared_unit(table)
    return [unit or shared for unit in units]


def _shared_unit(table: Layout) -> str | None:
    if set(map(plain, table.header)) >= {"timestamp", "timezone", "name", "ptid", "load"}:
        return "mw"  # NYISO's zonal load, whose files name no unit
    unit_rows = [row for row in table.preamble if UNIT_HEADER.search(row[0])]
    texts = [text for row in unit_rows or table.preamble for text in row]
    stated = {unit for text in texts if (unit := "w" if text == "W" else unit_in(text))}
    if len(stated) > 1:
        raise InputError(
            f"{table.sheet.path}: its preamble names {listing(sorted(stated))}; give --unit"
        )
    return stated.pop() if stated else None


def joined(parts: Sequence[Readings]) -> Readings:
    """Files that follow each other go on with their series. Those of one time have their own."""
    first, stamps = parts[0], [stamp for part in parts for stamp in part.timing.stamps]
    if len(parts) == 1:
        return first
    seen = {
        (name, stamp) for part in parts for name in part.names[:1] for stamp in part.timing.stamps
    }
    apart = len(seen) <= 0.6 * sum(len(set(part.timing.stamps)) for part in parts)
    units: dict[str, str | None] = {}
    series, stamp, origin, doubts, choices = [], [], list[Array](), {}, {}
    for number, part in enumerate(parts):
        file, names = part.files[0], part.names
        stem = file.name.split(".")[0]
        if apart:
            names = [stem] if len(names) == 1 else [f"{stem} {name}" for name in names]
        for name, known_as in zip(names, part.names, strict=True):
            if known_as in part.doubts or (apart and doubt(stem)[0] in (COMMODITY, HEAT)):
                doubts[name] = part.doubts.get(known_as, COMMODITY)
            choices[name] = part.choices.get(known_as, [known_as])
            if apart:
                within = [f"{file.name}:{choice}" for choice in choices[name]]
                choices[name] = within if len(names) > 1 else [file.name]
        if _kind(part.timing) != _kind(first.timing):
            raise InputError(f"{file}: tells the time in another way than {first.files[0]}")
        for name, unit in zip(names, part.units, strict=True):
            if units.setdefault(name, unit) != unit:
                raise InputError(
                    f"{file}: {name} is in {symbol(unit) or 'no unit'}, and in "
                    f"{symbol(units[name]) or 'none'} before; choose files as with --columns "
                    f"{shlex.quote(first.files[0].name)}"
                )
        series.append(np.array([list(units).index(name) for name in names])[part.series])
        stamp.append(part.stamp + sum(map(len, origin)))
        origin.append(part.origin + np.array([number, 0]))
    timing = replace(first.timing, stamps=stamps)
    for key in ("utc", "period", "seconds"):
        if getattr(timing, key) is not None:
            setattr(timing, key, np.concatenate([getattr(part.timing, key) for part in parts]))
    return Readings(
        names=list(units),
        units=list(units.values()),
        timing=timing,
        files=[part.files[0] for part in parts],
        origin=np.concatenate(origin),
        stamp=np.concatenate(stamp),
        series=np.concatenate(series),
        value=np.concatenate([part.value for part in parts]),
        doubts=doubts,
        choices=choices,
        is_chosen=first.is_chosen,
    )


def _kind(timing: Timing) -> tuple[bool, ...]:
    absent = (part is None for part in (timing.utc, timing.period, timing.seconds))
    return timing.at_end, timing.in_utc, *absent
