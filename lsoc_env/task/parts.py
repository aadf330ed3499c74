"""From a task's settings to the parts of its Problem."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.demand.history import History
from lsoc_env.demand.model import ERROR_BOUND
from lsoc_env.model.budget import Budget
from lsoc_env.model.dollars import Dollars, DollarSettings
from lsoc_env.model.end_charge import EndCharge
from lsoc_env.model.hazards import MOST_DEVIATIONS, Hazards, HazardSettings
from lsoc_env.model.heat import Heat, warmed_up
from lsoc_env.model.meters import Meters
from lsoc_env.model.problem import Problem
from lsoc_env.model.rebound import Rebound
from lsoc_env.model.repair import Repair
from lsoc_env.model.siting import Units
from lsoc_env.model.thermal_limit import SheddingHeat
from lsoc_env.model.voltages import Voltages
from lsoc_env.model.weather import MOST_DEVIATIONS as MOST_WEATHER_DEVIATIONS
from lsoc_env.model.weather import Weather
from lsoc_env.tables.formats import FileFormat
from lsoc_env.task.part_settings import PartSettings, as_path
from lsoc_env.task.resources import build_resources, common_bound

LARGEST_CONTRACT = 3  # times the mean transformer's rating, which no load of the cities reaches
# The kW shed for each kVA too many, on average in the city and the town. It marks a transformer as
# meshed; `valuation/crowding.py` has the estimate that look-aheads plan with.
MESH_LOST_PER_KVA = 1.7
LEAST_MESH = 5  # transformers; fewer that share a secondary are a spot network


def with_parts(
    problem: Problem,
    settings: PartSettings,
    from_grid: dict[str, Units],
    series: History | None,
    seed: int,
    form: FileFormat,
) -> Problem:
    """`from_grid` is from `grid_units`, and `series` is the user's history or forecast."""
    s, contracts, notes = settings, problem.contracts, list(problem.notes)
    n_feeders = len(problem.grid.feeders.name)
    weather = _weather(problem, s, series, form, notes)
    parts: dict[str, Any] = dict(
        physical=True if s.observe == "physical" else None,
        weather=weather,
        transformers=_transformers(problem, s, weather, notes),
        hazards=s.hazards and _hazards(problem, s.hazards),
        repair=s.repair and Repair(s.repair, n_feeders, problem.hours),
        budget=s.budget and Budget(contracts, s.budget.hours),
        rebound=s.rebound
        and Rebound(s.rebound, contracts.load, _most_rebound_kwh(problem, s, weather)),
        **{kind.kind: kind for kind in build_resources(problem, s, from_grid, seed, form, notes)},
        dollars=s.dollars and Dollars(s.dollars),
        voltages=_voltages(problem) if s.voltages else None,
    )
    return replace(problem, **parts, notes=tuple(notes))


def with_end_charge(problem: Problem, settings: PartSettings) -> Problem:
    """From version 1 on, where any part can leave energy owed."""
    if not (problem.version and any(part.plays("owed_kwh") for part in problem.parts)):
        return problem
    usd_per_kwh = (settings.dollars or DollarSettings()).owed_per_kwh
    return replace(problem, end_charge=EndCharge(problem.hours - 1, usd_per_kwh))


def _most_rebound_kwh(problem: Problem, s: PartSettings, weather: Weather | None) -> float:
    """A bound on what one contract can have due."""
    demand, loads = problem.demand, problem.contracts.load
    if not (problem.version and s.rebound):
        return float(demand.forecast_kva[..., loads].sum(1).max() * 2 * (1 + ERROR_BOUND))
    kw = demand.forecast_kva[..., loads] * problem.grid.loads.power_factor[loads]
    kw *= 1 + ERROR_BOUND * np.abs(demand.loadings[:, loads]).sum(0)
    if weather:
        kw *= 1 + weather.demand_per_c * MOST_WEATHER_DEVIATIONS * weather.spread_c
    hours = s.rebound.share * min(s.budget.hours if s.budget else math.inf, problem.hours)
    return common_bound(problem, hours * kw.max(), LARGEST_CONTRACT * hours)


def _voltages(problem: Problem) -> Voltages:
    if not problem.is_ac:
        raise InputError('voltages: DC flow has none; give flow="ac" too')
    network, intact = problem.network, np.zeros(len(problem.grid.feeders.name), bool)
    net_loads = network.net_load(problem.demand.forecast_kva[:, 0])
    return Voltages(np.abs([network.voltages(intact, net_load) for net_load in net_loads]))


def _weather(
    problem: Problem, s: PartSettings, series: History | None, form: FileFormat, notes: list[str]
) -> Weather | None:
    has_series = series is not None
    if s.temperature is not None and not (s.weather and has_series):
        raise InputError("temperature: needs weather to be on, and a history or a forecast")
    if s.weather is None:
        return None
    usual_c = s.weather.usual_c(problem.clock)
    if s.temperature is not None and series is not None:
        from lsoc_env.demand.temperature import AirFile, read_temperatures

        path = as_path(s.temperature, "temperature")
        air = AirFile(path, s.temperature_column, s.temperature_unit, s.temperature_timezone)
        air_c, more = read_temperatures(air, form, series, problem.demand.start, problem.hours)
        usual_c = np.c_[air_c, air_c[:, -1]]
        notes += more
    elif has_series:
        low, high = usual_c.min(), usual_c.max()
        notes.append(f"the air is taken as {low:.0f} to {high:.0f} °C each day (see --temperature)")
    spread_c = s.weather.spread_c
    spread_c = (0.0 if has_series else 1.5) if spread_c is None else spread_c
    return Weather(usual_c, spread_c, s.weather.persistence, s.weather.demand_per_c)


def _transformers(
    problem: Problem, s: PartSettings, weather: Weather | None, notes: list[str]
) -> Heat | Meters | None:
    if s.heat is None and s.observe != "physical":
        return None
    network, intact = problem.network, np.zeros(len(problem.grid.feeders.name), bool)
    rating_kw, feeder = _transformer_limits(problem), network.transformer_feeder
    # The day before the start is taken to be like the first.
    before = [*range(min(24, problem.hours)), 0][1:] if problem.hours >= 24 else [0]
    days = problem.demand.forecast_kva
    flows = (network.port_flows(intact, network.net_load(day[before])) for day in days)
    loading = np.array([np.abs(flow[:, : len(feeder)]) / rating_kw for flow in flows])
    if s.heat is not None and not len(feeder):
        notes.append("the feeders have no transformer, so heat plays no part")
    if s.heat is None or not len(feeder):
        return Meters(rating_kw, feeder, loading[:, -1])
    air = weather.usual_c[:, before] if weather else np.full(loading.shape[:2], s.heat.ambient_c)
    first = np.array([warmed_up(s.heat, *day) for day in zip(loading, air, strict=True)])
    meshed = np.bincount(network.transformer_zone)[network.transformer_zone] >= LEAST_MESH
    factor = MESH_LOST_PER_KVA if problem.names_lost_load else float(s.heat.mesh_factor)
    loads = problem.grid.loads
    alone = loads.kw.sum() / max(loads.kva.sum(), 1e-9) if problem.is_ac else 1.0
    heat = s.heat, rating_kw, feeder, np.where(meshed, factor, alone), first, weather is not None
    if not problem.names_lost_load:
        return Heat(*heat)
    first[:, 1] = first[:, 1].clip(max=s.heat.oil_limit_c)
    coldest_c = weather.state_variables()["ambient"].low if weather else s.heat.ambient_c
    return SheddingHeat(*heat, s.heat.oil_limit_c, min(math.floor(coldest_c), 0))


def _transformer_limits(problem: Problem) -> Array:
    """(transformers,) the flow at which each reaches its rating."""
    return problem.costs.limit_kw[: len(problem.network.radial.transformers)]


def _hazards(problem: Problem, settings: HazardSettings) -> Hazards:
    radial = problem.network.radial
    cables, limit_kw = slice(len(radial.transformers), None), np.full(len(radial.parent), np.inf)
    np.minimum.at(limit_kw, radial.edge[cables], problem.costs.limit_kw[cables])
    edge = np.flatnonzero(np.isfinite(limit_kw))
    n_feeders = len(problem.grid.feeders.name)
    spread, most = settings.spread, None
    if problem.version:
        most = math.ceil(math.exp(MOST_DEVIATIONS * spread - spread**2 / 2) + 1e-3)
    return Hazards(settings, n_feeders, edge, limit_kw[edge], radial.feeder[edge], most)


def rerated(problem: Problem, rating_kva: Array) -> Problem:
    """With other ratings (branches,), for the objective and for the parts alike."""
    problem = replace(problem, rating_kva=rating_kva)
    part, rating_kw = problem.transformers, _transformer_limits(problem)
    return replace(
        problem,
        transformers=part and replace(part, rating_kw=rating_kw),
        hazards=problem.hazards and _hazards(problem, problem.hazards.settings),
    )
