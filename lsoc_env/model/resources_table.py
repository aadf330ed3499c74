"""Reading a table of sources."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lsoc_env.base.errors import InputError, check_limit, unknown
from lsoc_env.model.siting import Units
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.table import Table, plain

# The figures that each kind takes. All but kw may be left to the settings.
KINDS = {
    "battery": ("kw", "kwh", "charge"),
    "vehicles": ("kw", "kwh", "arrive_hour", "depart_hour"),
    "solar": ("kw",),
    "generator": ("kw",),
    "site": (),
}
_FIGURES = ("kw", "kwh", "charge", "arrive_hour", "depart_hour")


def read_units(path: Path, loads: Sequence[str], form: FileFormat) -> dict[str, Units]:
    """The units of each kind that the table has."""
    table = Table(path, ["kind", "load"], ["name", *_FIGURES], form)
    if not len(table):
        raise InputError(f"{path}: has no source below its header")
    check_limit(len(table), "sources", path)
    kinds, names = table.texts("kind"), table.texts("name", required=False)
    load = table.indices("load", "load", loads, required=False)
    figures = {
        name: table.numbers(name, math.nan, least=0, strict=name in ("kw", "kwh"))
        for name in _FIGURES
    }
    for row, text in enumerate(kinds):
        kinds[row] = kind = plain(text)
        if kind not in KINDS:
            raise table.error(row, unknown("kind", text, KINDS))
        given = {name: values[row] for name, values in figures.items() if not np.isnan(values[row])}
        if cause := _fault(kind, given, load[row] >= 0):
            raise table.error(row, cause)
        names[row] = names[row] or f"{kind} {kinds[: row + 1].count(kind)}"
        if names[row] in names[:row]:
            raise table.error(row, f"another source is named {names[row]!r}")

    def units(kind: str) -> Units:
        rows = np.flatnonzero(np.array(kinds) == kind)
        return Units(
            np.array(names)[rows],
            load[rows],
            figures["kw"][rows],
            {name: values[rows] for name, values in figures.items()},
            lambda at, cause: table.error(rows[at], cause),
        )

    return {kind: units(kind) for kind in KINDS if kind in kinds}


def _fault(kind: str, given: dict[str, float], has_load: bool) -> str | None:
    if not has_load and kind != "generator":
        return "load is empty; only a generator can start at the depot"
    if "kw" in KINDS[kind] and "kw" not in given:
        return "kw is empty"
    for name, value in given.items():
        if name not in KINDS[kind]:
            return f"{name} does not apply to the kind {kind!r}; leave it empty"
        if name == "charge" and value > 1:
            return f"charge is {value:g}, and must be a share from 0 to 1, or written with %"
        if name.endswith("_hour") and (value % 1 or value > 24):
            return f"{name} is {value:g}, and must be a whole hour from 0 to 24"
    return None
