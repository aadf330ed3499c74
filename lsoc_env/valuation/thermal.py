"""Transformers' heat along given flows, and what a further kW costs through it.

The model is that of `lsoc_env/model/heat.py`, whose `idle_c` is `base` here, because a look-ahead's
`idle` is a trajectory. One hour at the loading K adds these rises, which are read from the env's
tables, as is hazard = hazard_per_ageing · ageing:

    oil_step(K) = pace · oil_rise(K)
    hot_rise(K) = oil_step(K) + gradient(K)

With the loading demanded = |flow| / rating_kw:

    base[t] = oil[t − 1] + pace · (air_c[t] − oil[t − 1])
    carried[t] = max(0, min(demanded[t], the loading at which base[t] + hot_rise = limit_c,
                                         the loading at which base[t] + oil_step = oil_limit_c))
    oil[t] = base[t] + oil_step(carried[t])             or base[t] while its feeder is out
    hot_spot[t] = base[t] + hot_rise(carried[t])

    cost = Σ_t lost_cost · (demanded[t] − carried[t]) + failure_cost · hazard(hot_spot[t])

The hours in which a transformer's feeder is out cost nothing. Unlike the env, this cost does not
cap the lost load at what is supplied.

Where the env sheds at named loads, `lost_cost` rests on each hour's estimate by `crowding.py`,
which the derivatives take as fixed. It is 0 for a flow away from the loads: generation is then
turned down, and no load is lost. Only there has the oil a limit.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, inlined, kernel
from lsoc_env.model.heat import PER_DEGREE, PER_LOADING, Heat, idle_oil_c
from lsoc_env.model.problem import Problem
from lsoc_env.model.thermal_limit import NEVER_C, SheddingHeat
from lsoc_env.valuation.crowding import NO_CROWDING, Crowding, crowding_of, fill_lost_per_kw
from lsoc_env.valuation.scenarios import Trajectories

NO_LIMIT, HOT_SPOT_LIMIT, OIL_LIMIT = range(3)  # which one binds


class ThermalPath(NamedTuple):
    """Arrays (..., hours, transformers)."""

    base_c: Array  # the env's `idle_c`: where the oil would go in the hour with no loss at all
    carried: Array  # the loading that the limits let through
    per_kw: Array  # ∂cost / ∂|flow|: in this hour, and through the oil in later ones


class _Conditions(NamedTuple):
    flow_kw: Array  # (scenarios, hours, edges), the transformers first
    air_c: Array  # (scenarios, hours)
    dead: Array  # (scenarios, hours, feeders)
    first_oil_c: Array  # (scenarios, transformers)
    lost_cost: Array  # (scenarios, hours, transformers) before any factor for crowding


class _HeatModel(NamedTuple):
    rating_kw: Array  # (transformers,)
    feeder: Array  # (transformers,)
    failure_cost: Array  # (transformers,) of its feeder
    oil_step: Array  # by loading, in steps of 1 / PER_LOADING
    hot_rise: Array
    hazard: Array  # by hot spot, in steps of 1 / PER_DEGREE
    pace: float
    limit_c: float
    oil_limit_c: float
    spills_export: bool


def oil_limit_c(heat: Heat) -> float:
    """The top oil's limit. It is out of reach unless the env sheds at named loads."""
    return float(heat.oil_limit_c) if isinstance(heat, SheddingHeat) else NEVER_C


def ambient_c(problem: Problem, heat: Heat, scenarios: Trajectories) -> Array:
    """The air's temperature `air_c` (..., hours)."""
    if heat.has_weather:
        return problem.named(scenarios.part_state)["ambient"][..., 0].astype(float)
    return np.full(scenarios.reward.shape, float(heat.settings.ambient_c))


def thermal_path(
    problem: Problem,
    scenarios: Trajectories,
    flow_kw: Array,
    lost_price: float,
    failure_costs: Array,
    least_loading: float = -1,
    lost_per_kw: Array | None = None,
) -> ThermalPath:
    """Under `flow_kw` (..., hours, edges), in the air and the outages of these scenarios.

    Each scenario starts from its own oil. `lost_price` is the cost of a kWh lost, and
    `failure_costs` (feeders,) that of one failure, both in the reward's units:

        lost_cost = lost_price · lost_per_kw · rating_kw

    Unless `lost_per_kw` (scenarios, hours, transformers) is given, it is the heat's own, or the
    estimate for these flows where the env sheds at named loads.

    A transformer that never passes `least_loading` in a scenario is left out, and has zeros.
    """
    heat = problem.heat
    assert heat is not None
    shape, hours = (*scenarios.reward.shape, len(heat.feeder)), scenarios.reward.shape[-1]
    first_oil_c = problem.named(scenarios.part_state)["oil"][..., 0, :]
    crowding = NO_CROWDING
    if lost_per_kw is None and problem.names_lost_load:
        crowding, lost_per_kw = crowding_of(problem), np.ones(1)
    lost_cost = lost_price * (heat.lost_per_kw if lost_per_kw is None else lost_per_kw)
    conditions = _Conditions(
        np.ascontiguousarray(flow_kw).reshape(-1, *flow_kw.shape[-2:]),
        ambient_c(problem, heat, scenarios).reshape(-1, hours),
        problem.network.dead(scenarios.out).reshape(-1, *scenarios.out.shape[-2:]).copy(),
        first_oil_c.astype(float, order="C").reshape(-1, len(heat.feeder)),
        np.broadcast_to(lost_cost * heat.rating_kw, (scenarios.reward.size // hours, *shape[-2:])),
    )
    transformers = heat.rating_kw, heat.feeder, failure_costs[heat.feeder]
    limits = float(heat.settings.limit_c), oil_limit_c(heat), problem.names_lost_load
    oil_step, hot_rise = heat.tables[0].T.copy()
    tables = oil_step, hot_rise, heat.tables[1]
    model = _HeatModel(*transformers, *tables, heat.settings.pace, *limits)
    path = ThermalPath(*np.zeros((3, scenarios.reward.size // hours, *shape[-2:])))
    _fill_path(conditions, model, crowding, float(least_loading), path)
    return ThermalPath(*(part.reshape(shape) for part in path))


@inlined
def _loaded(flow_kw: Array, least_kw: Array) -> Array:
    """The transformers whose |flow| (hours, edges) passes `least_kw` in some hour."""
    most_kw = np.zeros(len(least_kw))
    for t in range(len(flow_kw)):
        for i in range(len(least_kw)):
            most_kw[i] = max(most_kw[i], abs(flow_kw[t, i]))
    return np.flatnonzero(most_kw > least_kw)


@inlined
def _reaching(rises: Array, rise_k: float) -> tuple[int, float]:
    """`low` and `index` of the loading with this rise; 0 where even no load gives more."""
    low = max(int(np.searchsorted(rises, rise_k)) - 1, 0)
    return low, low + max((rise_k - rises[low]) / (rises[low + 1] - rises[low]), 0.0)


@inlined
def _forward(
    s: int, loaded: Array, conditions: _Conditions, model: _HeatModel, path: ThermalPath
) -> Array:
    """Write `base_c` and `carried` of scenario s, by the equations at the top. Returns `at_limit`.

    `index` is a loading in the tables' steps, and `low` the entry below it.
    """
    flow_kw, air_c, dead = conditions.flow_kw[s], conditions.air_c[s], conditions.dead[s]
    rating_kw, feeder, _, oil_step, hot_rise, _, pace, limit_c, most_oil_c, _ = model
    at_limit = np.full((len(flow_kw), len(feeder)), NO_LIMIT, np.int8)
    base_c, carried, oil = path.base_c[s], path.carried[s], conditions.first_oil_c[s].copy()
    for t in range(len(flow_kw)):
        for i in loaded:
            base = base_c[t, i] = idle_oil_c(oil[i], air_c[t], pace)
            index = min(abs(flow_kw[t, i]) / rating_kw[i] * PER_LOADING, len(hot_rise) - 2.0)
            low = int(index)
            rise = hot_rise[low] + (index - low) * (hot_rise[low + 1] - hot_rise[low])
            if base + rise > limit_c:
                (low, index), at_limit[t, i] = _reaching(hot_rise, limit_c - base), HOT_SPOT_LIMIT
            rise = oil_step[low] + (index - low) * (oil_step[low + 1] - oil_step[low])
            if base + rise > most_oil_c:
                (low, index), at_limit[t, i] = _reaching(oil_step, most_oil_c - base), OIL_LIMIT
                rise = max(most_oil_c - base, oil_step[0])
            oil[i] = base + rise * (not dead[t, feeder[i]])
            carried[t, i] = index / PER_LOADING
    return at_limit


@inlined
def _backward(
    s: int,
    loaded: Array,
    conditions: _Conditions,
    model: _HeatModel,
    path: ThermalPath,
    at_limit: Array,
    factor: Array,
) -> None:
    """Write `per_kw` of scenario s, by the chain rule from the last hour back.

    Let later = ∂cost/∂oil[t], per_loading = ∂cost/∂demanded[t] and per_base = ∂cost/∂base[t]. The
    slopes of the rises, and risk = failure_cost · ∂hazard/∂hot_spot, are taken at the tables' entry
    below the loading carried.

                            per_loading                           per_base
        feeder out          0                                     later
        hot spot's limit    lost_cost                             later + (lost_cost
                                                                    − later · oil_slope) / hot_slope
        oil's limit         lost_cost                             risk + (lost_cost
                                                                    − risk · hot_slope) / oil_slope
        below both          risk · hot_slope + later · oil_slope  risk + later

    `lost_cost` includes the `factor` (hours, transformers) for crowding. It counts as 0 for a flow
    away from the loads if the env `spills_export`. A limit's row is also used where `carried` has
    reached 0, although it is no longer the derivative there.

    Then per_kw[t] = per_loading / rating_kw, and ∂cost/∂oil[t − 1] = (1 − pace) · per_base.
    """
    rating_kw, feeder, failure_cost, oil_step, hot_rise, hazard, pace, _, _, spills_export = model
    lost_cost = conditions.lost_cost[s]
    base_c, carried, per_kw = path.base_c[s], path.carried[s], path.per_kw[s]
    dead, per_oil = conditions.dead[s], np.zeros(len(feeder))
    for t in range(len(per_kw) - 1, -1, -1):
        for i in loaded:
            low, later = int(carried[t, i] * PER_LOADING), per_oil[i]
            oil_slope = (oil_step[low + 1] - oil_step[low]) * PER_LOADING
            hot_slope = (hot_rise[low + 1] - hot_rise[low]) * PER_LOADING
            hot_spot = base_c[t, i] + hot_rise[low]
            degree = min(max(int(hot_spot * PER_DEGREE), 0), len(hazard) - 2)
            risk = failure_cost[i] * (hazard[degree + 1] - hazard[degree]) * PER_DEGREE
            spills = spills_export and conditions.flow_kw[s, t, i] < 0
            lost = 0.0 if spills else lost_cost[t, i] * factor[t, i]
            if dead[t, feeder[i]]:
                per_loading, per_base = 0.0, later
            elif at_limit[t, i] == HOT_SPOT_LIMIT:
                per_loading, per_base = lost, later + (lost - later * oil_slope) / hot_slope
            elif at_limit[t, i] == OIL_LIMIT:
                per_loading, per_base = lost, risk + (lost - risk * hot_slope) / oil_slope
            else:
                per_loading, per_base = risk * hot_slope + later * oil_slope, risk + later
            per_kw[t, i] = per_loading / rating_kw[i]
            per_oil[i] = (1 - pace) * per_base


@kernel
def _fill_path(
    conditions: _Conditions,
    model: _HeatModel,
    crowding: Crowding,
    least_loading: float,
    path: ThermalPath,
) -> None:
    hours, n = path.carried.shape[1:]
    factor = np.ones((hours, n))
    for s in range(len(conditions.flow_kw)):
        loaded = _loaded(conditions.flow_kw[s], least_loading * model.rating_kw)
        at_limit = _forward(s, loaded, conditions, model, path)
        for t in range(hours if len(crowding.own_share) else 0):
            sheds = (at_limit[t] != NO_LIMIT) & (conditions.flow_kw[s, t, :n] > 0)
            if sheds.any():
                fill_lost_per_kw(crowding, sheds, conditions.dead[s, t], factor[t])
        _backward(s, loaded, conditions, model, path, at_limit, factor)
