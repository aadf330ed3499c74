"""Warnings for settings that have no effect in a task, or one that a user would not expect."""

from collections.abc import Iterator, Sequence
from typing import Any

from lsoc_env.base.errors import listing
from lsoc_env.base.settings import Settings
from lsoc_env.model.problem import Problem

_SOURCES = ("batteries", "vehicles", "solar", "generators")
_FILES = ("history", "forecast", "contracts", "sources", "temperature")


def unused_settings(task: Any, presets: Sequence[Any], problem: Problem) -> list[str]:
    """Notes on the settings in which a Task differs from the preset that is most like it."""
    preset = min(presets, key=lambda other: len(list(_changes(task, other))))
    changed = [name for name in _changes(task, preset) if _is_on(task, name)]
    notes = []
    for names, cause in _without_effect(task, problem):
        found = [name for name in changed if name in names or name.split(".")[0] in names]
        if found:
            verb = "has" if len(found) == 1 else "have"
            notes.append(f"warning: {listing(found)} {verb} no effect {cause}")
            changed = [name for name in changed if name not in found]
    if preset.weather and not task.version and (moved := _redrawing(task, preset)):
        notes.append(
            f"warning: with {listing(moved)} changed, each seed is another event than before, so "
            "scores cannot be compared seed by seed; in Event-v1 a seed stays the same event"
        )
    return notes


def _changes(settings: Settings, other: Settings | None, prefix: str = "") -> Iterator[str]:
    """The dotted names of the settings that differ. A part that is off stands for its defaults."""
    for name in type(settings).model_fields:
        value = getattr(settings, name)
        before = getattr(other, name) if other else type(settings).model_fields[name].default
        if isinstance(value, Settings):
            yield from [f"{prefix}{name}"] * (before is None)
            yield from _changes(value, before, f"{prefix}{name}.")
        elif type(value) is not type(before) and not isinstance(value, int | float):
            yield f"{prefix}{name}"  # a grid or a history need not know how to be compared
        elif value != before:
            yield f"{prefix}{name}"


def _is_on(task: Any, name: str) -> bool:
    return "." in name or getattr(task, name) is not None


def _without_effect(task: Any, problem: Problem) -> Iterator[tuple[Sequence[str], str]]:
    """The settings, or whole tables of them, that play no part in this task, and why."""
    demand, has_forecast = task.demand, task.forecast is not None
    takes_spells = bool(task.weather and task.weather.spells)
    if task.contracts is not None:
        yield ["curtailable_share", "mixed_contracts"], "where contracts are given"
    elif task.mixed_contracts:
        yield ["contract"], "with mixed_contracts"
    if not any(note.startswith("curtailable loads") for note in problem.notes):
        yield ["curtailable_share"], "on a grid that names its curtailable loads"
    if task.transfer and problem.grid.open_points is None:
        yield ["transfer"], "on a grid with no tie that can close"
    if task.dollars:
        yield ["weights"], "on a reward in dollars; only rh, cfa and vfa plan with the weights"
    else:
        prices = [f"{kind}.usd_per_{unit}" for kind in _SOURCES for unit in ("kwh", "trip")]
        yield prices, "unless dollars is on"
    if not problem.end_charge:
        yield ["dollars.owed_per_kwh"], "here: version 1 charges rebound, vehicles and batteries"
    if task.hazards:
        yield ["failures.mean_days"], "with hazards on, where hazards.base takes its place"

    if has_forecast or demand.start is not None:
        yield ["demand.days", "demand.start_hour"], "with a forecast or a demand.start"
    if takes_spells and task.history is None:
        yield ["demand.days"], "without a history, as each episode draws its own heat wave"
    if takes_spells or has_forecast:
        yield ["demand.holidays"], "here, as no forecast is made"
    if demand.scale != "auto":
        yield ["demand.auto_loading"], 'unless demand.scale is "auto"'
    if not demand.error:
        yield ["demand.persistence"], "while demand.error is 0"

    if task.temperature is None:
        of_file = ["temperature_unit", "temperature_column", "temperature_timezone"]
        yield of_file, "without temperature"
    else:
        yield ["weather.mean_c", "weather.swing_c"], "where a temperature is given"
    if problem.weather and not problem.weather.spread_c:
        yield ["weather.persistence", "weather.demand_per_c"], "while weather.spread_c is 0"
    if task.weather:
        yield ["heat.ambient_c"], "with weather on"
    if problem.names_lost_load:
        yield ["heat.mesh_factor"], "where load is shed at named loads"
    else:
        yield ["heat.oil_limit_c"], "in version 0 with DC flow"
    if not problem.grid.notes and all(getattr(task, name) is None for name in _FILES):
        yield ["files"], "where no file is read"
    yield from _sizes_without_effect(task, problem)


def _sizes_without_effect(task: Any, problem: Problem) -> Iterator[tuple[Sequence[str], str]]:
    devices = problem.grid.devices
    for kind in (kind for kind in _SOURCES if getattr(task, kind)):
        settings, units = getattr(task, kind), getattr(problem, kind)
        if task.sources is not None or (devices and units.name[0] in devices.name):
            sizes = [f"{kind}.{name}" for name in ("per_load", "size", "count", "kw")]
            yield sizes, "where the sources come from a table or from the grid"
        if settings.count:
            yield [f"{kind}.per_load"], f"where {kind}.count is given"
        if settings.kw:
            yield [f"{kind}.size"], f"where {kind}.kw is given"


def _redrawing(task: Any, preset: Any) -> list[str]:
    """The changes that add or remove random numbers, and so move all others in version 0."""

    def draws(settings: Any) -> dict[str, bool]:
        parts = "weather", "hazards", "repair", "solar"
        return {name: bool(getattr(settings, name)) for name in parts} | {
            "demand.error": settings.demand.error > 0,
            "contract.compliance": settings.contract.compliance < 1,
        }

    return [name for name, is_drawn in draws(task).items() if is_drawn != draws(preset)[name]]
