"""Tasks: the settings that make a Problem, and the named ones behind the env ids."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import LIMITS, InputError, UnknownKeywordError, unknown, warn
from lsoc_env.base.settings import overlay
from lsoc_env.demand.build import DemandSettings, build_demand
from lsoc_env.demand.history import History
from lsoc_env.flow.ac import nominal_factors
from lsoc_env.flow.network import network_of
from lsoc_env.flow.stress import INTACT_SHARE, intact_scale, stress_scale
from lsoc_env.grid.comparison import notes_for
from lsoc_env.grid.defaults import Curtailable
from lsoc_env.grid.load import open_grid
from lsoc_env.grid.model import Grid
from lsoc_env.grid.ties import with_transfer
from lsoc_env.model.contracts import Contract, Contracts
from lsoc_env.model.failures import FailureSettings, build_failures
from lsoc_env.model.objective import Weights
from lsoc_env.model.problem import Problem
from lsoc_env.tables.formats import FileFormat
from lsoc_env.task.added import with_added
from lsoc_env.task.part_settings import PartSettings
from lsoc_env.task.parts import with_end_charge, with_parts
from lsoc_env.task.presets import PRESETS
from lsoc_env.task.resources import grid_units
from lsoc_env.task.unused import unused_settings


class Task(PartSettings):
    """All that defines a Problem. docs/environment.md has a table of the fields."""

    version: Literal[0, 1] = 0  # of the rules; see docs/event-validation.md
    flow: Literal["dc", "ac"] = "dc"
    grid: Any = "paper"
    grid_seed: int = Field(default=0, ge=0)
    # Of the loads, on a grid that names none.
    curtailable_share: float = Field(default=Curtailable().share, gt=0, le=1)
    transfer: bool = False  # a tie picks up a failed feeder, where the grid has one
    history: Any = None
    forecast: Any = None  # in place of a history: series that are the forecast already
    contracts: Any = None  # a table's path, or a Contract's fields by load name
    files: FileFormat = FileFormat()
    hours: int = Field(default=15, ge=1, le=LIMITS["hours"])
    contract: Contract = Contract()  # for every curtailable load, where `contracts` is not given
    mixed_contracts: bool = False  # or draw each one's terms by `grid_seed`
    demand: DemandSettings = DemandSettings()
    failures: FailureSettings = FailureSettings()
    weights: Weights = Weights()

    def build(self) -> Problem:
        curtailable = Curtailable(self.curtailable_share, on_feeders=self.transfer)
        grid = open_grid(self.grid, self.grid_seed, curtailable, self.files.model_dump())
        grid, from_grid = grid_units(with_transfer(grid, self.transfer), self)
        series, ready = self.series(), self.forecast is not None
        spells = bool(self.weather and self.weather.spells)
        try:
            demand, notes = build_demand(
                grid, series, ready, self.demand, self.hours, self.grid_seed, spells
            )
        except InputError as error:
            raise InputError(f"{series.source if series else 'demand'}: {error}") from None
        notes = [*notes_for(grid.notes, self.flow == "ac"), *notes]
        if self.contracts is not None:
            notes = [note for note in notes if not note.startswith("curtailable loads")]
        failures = self._failures(grid, notes)
        total_kva = demand.forecast_kva.sum(2)
        if self.demand.scale == "auto":
            peak_kva = demand.forecast_kva[np.unravel_index(total_kva.argmax(), total_kva.shape)]
            scale = self._scale(grid, peak_kva, failures, notes)
            demand = replace(demand, forecast_kva=scale * demand.forecast_kva)
        base = None
        if self.hazards:  # feeders fail most when they carry most
            base = self.hazards.base * (total_kva.mean(0) / max(total_kva.mean(0).max(), 1e-9)) ** 2
        problem = Problem(
            grid=grid,
            contracts=self._contracts(grid),
            demand=demand,
            failures=build_failures(grid, failures, self.hours, self.grid_seed, base),
            weights=self.weights,
            loss_factor=nominal_factors(grid)[0],
            rating_kva=grid.branches.rating_kva,
            notes=tuple(notes),
            is_ac=self.flow == "ac" or None,
            version=self.version or None,
        )
        problem = with_parts(problem, self, from_grid, series, self.grid_seed, self.files)
        problem = with_end_charge(problem, self)
        for factory in self.parts:
            problem = with_end_charge(with_added(problem, factory), self)
        presets = [Task.parse(preset, name) for name, preset in PRESETS.items()]
        return replace(problem, notes=(*problem.notes, *unused_settings(self, presets, problem)))

    def _scale(
        self, grid: Grid, peak_kva: Array, failures: FailureSettings, notes: list[str]
    ) -> float:
        """What `demand.scale = "auto"` comes to."""
        network, mark = network_of(grid, self.flow == "ac"), self.demand.auto_loading
        out, more = grid.feeder_mask(failures.out), failures.sure_failure_hour is not None
        scale = stress_scale(network, peak_kva, mark, out, more, with_generation=self.version > 0)
        if not self.version and not notes:  # a built-in city
            return scale
        most, weakest = intact_scale(network, peak_kva, mark)
        how = "from the grid's contingencies"
        if self.version and most < scale:
            scale = most
            how = f"which takes {weakest} to {INTACT_SHARE * mark:.0%} in the intact grid"
        if notes:  # on a user's grid or history
            notes.append(f"demand is scaled by {scale:.3g}, {how}")
        if not self.version and scale > most / INTACT_SHARE:
            notes.append(
                f"warning: at that scale {weakest} is over {mark:.0%} of its rating in the intact "
                f"grid; version 1 holds it to {INTACT_SHARE * mark:.0%}, with a scale of {most:.3g}"
            )
        if not self.version and grid.loads.generation_kw.any():
            notes.append("the scale leaves out embedded generation; version 1 counts it")
        return scale

    def series(self) -> History | None:
        """The forecast or the history, read if it is a path."""
        if self.history is not None and self.forecast is not None:
            raise InputError("give a history or a forecast, not both")
        source = self.history if self.forecast is None else self.forecast
        if source is None or isinstance(source, History):
            return source
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"history: expected a path or a History, got {type(source).__name__}")
        from lsoc_env.demand.readings.reader import read_history

        return read_history(source, **self.files.model_dump())

    def _failures(self, grid: Grid, notes: list[str]) -> FailureSettings:
        is_last = (~grid.feeder_mask(self.failures.out)).sum() == 1
        if grid.open_points is None or not is_last or self.failures.sure_failure_hour is None:
            return self.failures
        notes.append("one feeder is left to carry the rest, so it is spared the sure failure")
        return self.failures.model_copy(update={"sure_failure_hour": None})

    def _contracts(self, grid: Grid) -> Contracts:
        names = grid.loads.name.tolist()
        if isinstance(self.contracts, str | os.PathLike):
            from lsoc_env.model.contracts_table import read_contracts

            path = Path(self.contracts)
            return Contracts.of(read_contracts(path, names, self.contract, self.files))
        if self.contracts is None:
            rng = np.random.default_rng([self.grid_seed, 4])
            loads = np.flatnonzero(grid.loads.curtailable).tolist()
            mixed = self.mixed_contracts
            return Contracts.of({b: _mixed(rng) if mixed else self.contract for b in loads})
        if not isinstance(self.contracts, dict) or not self.contracts:
            raise InputError("contracts: expected a table's path, or terms by load name")
        by_load = {}
        for name, terms in self.contracts.items():
            if name not in names:
                raise unknown("load", name, names)
            fields = self.contract.model_dump() | dict(terms)
            by_load[names.index(name)] = Contract.parse(fields, f"the contract of {name}")
        return Contracts.of(by_load)


def _mixed(rng: np.random.Generator) -> Contract:
    ladders = [(0, 1), (0, 0.5), (0, 0.5, 1), (0, 0.3, 0.6), (0, 0.25, 0.5, 0.75, 1)]
    levels = ladders[rng.integers(len(ladders))]
    return Contract(
        levels=levels,
        notice_hours=int(rng.integers(0, 7)),
        dwell_hours=tuple(rng.integers(1, 7, len(levels)).tolist()),
        compliance=float(rng.choice([1, 0.9, 0.75, 0.5])),
    )


def task_settings(name: str) -> dict[str, Any]:
    """The settings behind `Exp1`, `Event-v1`, `lsoc/Exp1-v0` or `lsoc_env:lsoc/Exp1-v0`."""
    short = name.removeprefix("lsoc_env:").removeprefix("lsoc/").removesuffix("-v0")
    for preset, settings in PRESETS.items():
        if preset.lower() == short.lower():
            return settings
    raise unknown("task", name, PRESETS)


def refuse_keywords(settings: dict[str, Any]) -> None:
    """In Python's own words, by which libraries probe for the keywords that an env takes."""
    for key in settings:
        if key not in Task.model_fields:
            hint = unknown("key", key, Task.model_fields)
            raise UnknownKeywordError(f"got an unexpected keyword argument {key!r}: {hint}")


def make_problem(task: str = "Exp1", **settings: Any) -> Problem:
    """Build the Problem of a task, without an env.

    Whatever had to be assumed about a user's grid or history goes to the `lsoc` logger.

    Args:
        task: An env id such as `"lsoc/Event-v1"`, or its short form, such as `"Exp1"`.
        settings: Changes to the task, as in `gymnasium.make`. docs/environment.md lists them.

    Returns:
        The Problem that an env with these settings has.

    Raises:
        InputError: A setting or a file is wrong.
    """
    refuse_keywords(settings)
    problem = Task.parse(overlay(task_settings(task), settings), task).build()
    for note in problem.notes:
        warn(note)
    return problem
