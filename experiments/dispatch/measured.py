"""The table of temperatures, states of charge and so on: measured, or as the last plan expects."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.dispatch.clock import Clock
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, unknown
from lsoc_env.base.storage import check_version, write_csv
from lsoc_env.model.generators import DEPOT
from lsoc_env.model.problem import Problem
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.names import name_index
from lsoc_env.tables.stamps import parse_stamps
from lsoc_env.tables.table import Table

FORMAT_VERSION = 1
AT_DEPOT = "depot"
COLDEST_C, HOTTEST_C = -60, 200


class _Variable(NamedTuple):
    key: str  # in the state
    of: str  # what its rows name
    least: float = 0
    most: float = math.inf
    integer: bool = False


COLUMNS = {
    "oil_c": _Variable("oil", "transformer", COLDEST_C, HOTTEST_C),
    "hot_spot_c": _Variable("hot_spot", "transformer", COLDEST_C, HOTTEST_C),
    "charge": _Variable("charge", "battery", most=1),
    "owed_kwh": _Variable("owed_kwh", "hub"),
    "site": _Variable("generator_site", "generator"),
    "travel_hours": _Variable("travel_left", "generator", integer=True),
    "hours_left": _Variable("hours_left", "contract", integer=True),
    "rebound_kwh": _Variable("rebound_due_kwh", "contract"),
    "hours_out": _Variable("hours_out", "feeder", integer=True),
}


class StaleError(InputError):
    """The table has stamps, and none is the present hour."""


def _names(problem: Problem) -> dict[str, list[str]]:
    grid = problem.grid
    units = {"battery": problem.batteries, "hub": problem.vehicles, "generator": problem.generators}
    return {kind: part.name.tolist() if part else [] for kind, part in units.items()} | {
        "transformer": grid.branches.name[problem.network.radial.transformers].tolist(),
        "contract": grid.loads.name[problem.contracts.load].tolist(),
        "feeder": grid.feeders.name.tolist(),
    }


def _sites(problem: Problem) -> list[str]:
    """The depot is last, where its index reaches."""
    loads = problem.generators.load if problem.generators else np.zeros(0, int)
    return [*problem.grid.loads.name[loads].tolist(), AT_DEPOT]


def write_state(path: Path, problem: Problem, part_state: Array, clock: Clock) -> None:
    """`part_state` (hours, width) is as each hour begins."""
    names, sites, rows = _names(problem), _sites(problem), []
    kept = {name: v for name, v in COLUMNS.items() if v.key in problem.state_variables}
    kept.pop("hot_spot_c", None)  # it follows from the oil
    for hour, values in enumerate(map(problem.named, part_state)):
        for kind in dict.fromkeys(variable.of for variable in kept.values()):
            own = {column: values[v.key] for column, v in kept.items() if v.of == kind}
            for at, name in enumerate(names[kind]):
                cells: dict[str, object] = {k: round(float(v[at]), 6) for k, v in own.items()}
                if "site" in own:
                    cells["site"] = sites[int(own["site"][at])]
                rows.append([clock.stamp(hour), name, *map(cells.get, kept), FORMAT_VERSION])
    write_csv(path, ["timestamp", "name", *kept, "format_version"], rows)


def read_state(
    path: Path, problem: Problem, clock: Clock, form: FileFormat
) -> tuple[dict[str, tuple[Array, Array]], list[str]]:
    """By key of the state: the entries that the table gives for this hour, and their values.

    Each takes the row nearest to now, within half an hour. Also returns the rows not used.
    """
    table = Table(path, ["name"], ["timestamp", *COLUMNS, "format_version"], form)
    if not len(table):
        raise InputError(f"{path}: has no row below its header")
    check_version(int(table.numbers("format_version", 1).max()), FORMAT_VERSION, path)
    stamps, away = [""] * len(table), np.zeros(len(table))
    if any(table.texts("timestamp", required=False)):
        stamps = table.texts("timestamp")
        hours = clock.hours(parse_stamps(stamps, form.date_order, table.error))
        if (away := np.abs(hours)).min() > 0.5:
            raise StaleError(f"{path}: is for {stamps[hours.argmax()]}, and not {clock.stamp(0)}")
    names, labels, found = _names(problem), table.texts("name"), {}
    unused: set[int] = set()
    for column, variable in COLUMNS.items():
        values = _values(table, column, problem)
        index = name_index(names[variable.of])
        taken: dict[int, int] = {}  # by entry, its row
        for row in sorted(np.flatnonzero(~np.isnan(values)).tolist(), key=away.__getitem__):
            at = index.get(labels[row], index.get(labels[row].casefold(), -1))
            if away[row] > 0.5 or (at in taken and stamps[row] != stamps[taken[at]]):
                unused.add(row)
                continue
            if at < 0:
                raise table.error(
                    row, f"{column}: {unknown(variable.of, labels[row], names[variable.of])}"
                )
            if cause := _fault(problem, variable, at, values[row], at in taken):
                raise table.error(row, f"{column} {cause}")
            taken[at] = row
        if taken:
            found[variable.key] = np.array(list(taken)), values[list(taken.values())]
    if not found:
        raise InputError(f"{path}: gives no figure; its columns can be {', '.join(COLUMNS)}")
    return found, [f"{labels[row]} at {stamps[row]}" for row in sorted(unused)]


def _values(table: Table, column: str, problem: Problem) -> Array:
    if column != "site":
        return table.numbers(column, math.nan)
    sites = _sites(problem)
    at = table.indices(column, "site", sites, required=False)
    return np.select([at < 0, at == len(sites) - 1], [math.nan, DEPOT], at)


def _fault(problem: Problem, variable: _Variable, at: int, value: float, again: bool) -> str | None:
    if variable.key not in problem.state_variables:
        return "has no use here" + "; give --budget" * (variable.key == "hours_left")
    if again:
        return "is given twice for this name"
    most = variable.most
    if problem.budget and variable.key == "hours_left":
        most = problem.budget.hours
    if problem.vehicles and variable.key == "owed_kwh":
        most = problem.vehicles.kwh[at] + 0.01
    fits = variable.least <= value <= most and not (variable.integer and value % 1)
    if not fits and variable.key != "generator_site":
        what = "a whole number" if variable.integer else "a share" if most == 1 else "a number"
        return f"is {value:g}, and must be {what} from {variable.least:g} to {most:g}"
    return None


def take_state(problem: Problem, part_state: Array, given: dict[str, tuple[Array, Array]]) -> None:
    """Write into `part_state` (width,). Where only a hot spot is given, the oil follows from it."""
    named = problem.named(part_state)
    if problem.heat and "hot_spot" in given:
        at, hot_c = given["hot_spot"]
        network, kva = problem.network, problem.demand.forecast_kva[0, :1]
        flow_kw = network.port_flows(problem.failures.scheduled[0], network.net_load(kva))[0, at]
        loading = np.abs(flow_kw) / problem.heat.rating_kw[at]
        named["oil"][at] = hot_c - problem.heat.settings.gradient(loading)
    for key, (at, values) in given.items():
        named[key][at] = values
    if problem.repair:  # one that is back has no hours out
        named["hours_out"] *= problem.failures.scheduled[0]
    if problem.generators:
        named["travel_left"] *= named["generator_site"] != DEPOT
