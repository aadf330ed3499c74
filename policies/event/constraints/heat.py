"""Transformers' oil and hot spots in a look-ahead, and the load that is lost at the limit.

Loadings are flows over ratings. Of the loading that is `demanded`, a transformer carries what keeps
it within its limits, and the rest is `lost`. The names are those of `lsoc_env/model/heat.py`, but
its `idle_c` is `base` here, because `idle` is the case in which nothing is requested:

    oil_step(K) = pace · oil_rise(K)
    hot_rise(K) = oil_step(K) + gradient(K)

    base[t] = (1 − pace) · oil[t − 1] + pace · air_c[t]
    oil[t] = base[t] + oil_step(carried[t])
    base[t] + hot_rise(carried[t]) ≤ limit_c
    oil[t] ≤ oil_limit_c                        where the env sheds at named loads

Both rises are convex, so they become straight pieces that fill in their order. The pieces lie under
the true curves, which keeps a bound valid. The rows also let a plan lose load below the limits, to
spare the oil, which the env never does. At the default settings that pays only in an hour whose
lost load is cheaper than a later one's.

Where the env sheds at named loads, the kW lost for a unit of loading is an estimate, made for the
transformers that are at their limits in the idle case (`valuation/crowding.py`). Nothing is lost
there while a transformer's flow is away from the loads.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.heat import PER_LOADING, Heat
from lsoc_env.valuation.crowding import crowding_of
from lsoc_env.valuation.flow_factors import direction
from lsoc_env.valuation.thermal import ambient_c, oil_limit_c, thermal_path
from policies.event.constraints.flows import LinearFlows
from policies.event.constraints.formulation import Formulation, before

SLACK = 0.01  # of loading, so that no range is narrower than a solver can tell
SLACK_C = 1e-4  # added to the limits, so that rounding cannot make a plan at a limit infeasible


class Detail(NamedTuple):
    pieces: int  # of the curves of heat over loading
    transformers: int | None = None  # the most that are modelled; the rest get a linear price
    memory_hours: int | None = None  # how long before it can reach its limit one is modelled
    margin: float = 0.0  # the share that is added to all flows


class _Case(NamedTuple):
    """What the transformers do under one set of flows. Arrays are (hours, transformers)."""

    demanded: Array
    base_c: Array
    carried: Array
    per_kw: Array  # the cost of a further kW, in lost load

    @property
    def lost(self) -> Array:
        """demanded − carried, or 0 where that is only rounding."""
        excess = self.demanded - self.carried
        return np.asarray(excess * (excess > 1e-9))

    def of(self, transformers: Array) -> "_Case":
        return _Case(*(column[:, transformers] for column in self))


class _Curve(NamedTuple):
    """A rise in temperature, as start_c + Σ_j slopes[j] · pieces[j]."""

    start_c: Array  # (hours, transformers)
    slopes: Array  # (pieces, hours, transformers)


def hot_spot_limit(flows: LinearFlows, heat: Heat, detail: Detail) -> None:
    """Model the transformers whose limit may bind, and price the load that they lose.

    Three cases, simulated under the `least`, the `idle` and the `most` flows, bracket every plan.
    They take the flows times scale = 1 + margin. The constraints are in `_HotSpotLimit`.
    lost_kw[t] = lost_per_kw[t] · rating_kw is the load lost for a unit of loading. `loses_load` is
    0 if the env sheds at named loads and the idle flow is away from them, and otherwise 1.

        objective −= lost_price[t] · loses_load[t] · lost_kw[t] · lost[t]   in `_modelled` hours
        objective −= scale · idle.per_kw[t] · Δ|flow[t]|
        objective += `_idle_cost`

    The second line is for transformers with no modelled hour. The other hours of a transformer that
    has some keep their idle cost. `lost_price` is from `_prices_of_lost_load`.
    """
    model, scale, n = flows.model, 1 + detail.margin, len(heat.feeder)
    sign = direction(flows.idle_kw[:, :n])
    least, idle, most = (
        _simulate(model, heat, sign * scale * kw[:, :n]) for kw in flows.magnitudes()
    )
    loses_load = (sign > 0) | (not model.problem.names_lost_load)
    lost_kw = _lost_per_kw(model, heat, (idle.lost > 0) & loses_load) * heat.rating_kw
    modelled = _modelled(least, idle, most, lost_kw, detail)

    per_kw = np.zeros(flows.idle_kw.shape)
    per_kw[:, :n] = scale * idle.per_kw * ~modelled.any(0)
    flows.price_magnitude(per_kw)

    limit = _HotSpotLimit(flows, heat, modelled, least, idle, most)
    low, width = limit.range_of_loadings(detail.pieces)
    oil_step, hot_rise = limit.rises(low, width, detail.pieces)
    pieces, lost = limit.carried_or_lost(low, width, detail.pieces, scale)
    oil, known_c = limit.oil_temperature(pieces, oil_step)
    limit.within_the_limit(pieces, hot_rise, oil, known_c)

    lost_price = _prices_of_lost_load(model, (most.lost * lost_kw).sum(1))
    model.program.reward(lost, -lost_price * (loses_load * lost_kw)[:, limit.transformers])
    model.program.offset += _idle_cost(model, idle.lost * loses_load, modelled, lost_kw)


class _HotSpotLimit:
    """The rows for the `modelled` hours. Arrays are (hours, transformers that have any)."""

    def __init__(
        self,
        flows: LinearFlows,
        heat: Heat,
        modelled: Array,
        least: _Case,
        idle: _Case,
        most: _Case,
    ) -> None:
        self._flows, self._model, self._heat = flows, flows.model, heat
        self.transformers = chosen = np.flatnonzero(modelled.any(0))
        self._modelled = modelled[:, chosen]
        self._least, self._idle, self._most = least.of(chosen), idle.of(chosen), most.of(chosen)

    def range_of_loadings(self, n_pieces: int) -> tuple[Array, Array]:
        """The loading `low` from which the pieces start, and the `width` of each.

        low = min(least.demanded, most.carried)
        high = min(most.demanded, the loading at which least.base_c + hot_rise = limit_c,
                                  the loading at which least.base_c + oil_step = oil_limit_c)
        width = max(high − low, SLACK) / n_pieces
        """
        least, most, heat = self._least, self._most, self._heat
        low = np.minimum(least.demanded, most.carried)
        high = np.minimum(heat.most_loading(least.base_c, oil_limit_c(heat)), most.demanded)
        return low, (high - low).clip(min=SLACK) / n_pieces

    def rises(self, low: Array, width: Array, n_pieces: int) -> tuple[_Curve, _Curve]:
        """oil_step and hot_rise over those pieces. Both are 0 while the feeder is out."""
        model, feeder = self._model, self._heat.feeder[self.transformers]
        live = ~model.problem.network.dead(model.idle.out)[:, feeder]
        ends_and_middles = low + np.multiply.outer(np.arange(2 * n_pieces + 1) / 2, width)
        rises = self._heat.tables[0]  # (loadings, 2) oil_step and hot_rise
        loadings = np.arange(len(rises)) / PER_LOADING
        oil_step, hot_rise = (
            _chords_below(np.interp(ends_and_middles, loadings, rise) * live, width)
            for rise in rises.T
        )
        return oil_step, hot_rise

    def carried_or_lost(
        self, low: Array, width: Array, n_pieces: int, scale: float
    ) -> tuple[Array, Array]:
        """Make the variables `pieces` and `lost`. The loading carried is low + Σ_j pieces[j].

        low + Σ_j pieces[j] + lost ≥ idle.demanded + scale · Δ|flow| / rating_kw
        0 ≤ pieces[j] ≤ width,      0 ≤ lost ≤ most.demanded − low + SLACK
        """
        program, modelled = self._model.program, self._modelled
        each_piece = np.broadcast_to(modelled, (n_pieces, *modelled.shape))
        pieces = program.variables_at(each_piece, 0.0, width)
        lost = program.variables_at(modelled, 0.0, self._most.demanded - low + SLACK)

        rows = program.require(modelled, [(pieces, 1), (lost, 1)], lower=self._idle.demanded - low)
        hour, at = np.nonzero(modelled)
        edge = self.transformers[at]  # transformers are the first edges
        self._flows.add_magnitude(rows[modelled], hour, edge, -scale / self._heat.rating_kw[edge])
        return pieces, lost

    def oil_temperature(self, pieces: Array, oil_step: _Curve) -> tuple[Array, Array]:
        """Make the variables `oil`, in °C after each hour. Returns them and `known_c`.

            oil[t] = base[t] + oil_step.start_c + Σ_j oil_step.slopes[j] · pieces[j]
            base[t] = known_c[t] + (1 − pace) · oil[t − 1]
            most_c = max(oil_limit_c, most.base_c + oil_step.start_c) + SLACK_C
            −far_c ≤ oil[t] ≤ min(most_c, far_c)

        The maximum keeps the program feasible, as in `within_the_limit`. far_c = 2 · limit_c is out
        of the oil's reach, and only gives the variable the finite range that CP-SAT needs.

        `known_c` is pace · air_c[t]. In a transformer's first modelled hour there is no variable
        oil[t − 1], and `known_c` is all of base[t], from the idle case.
        """
        model, program, settings = self._model, self._model.program, self._heat.settings
        most_c = np.maximum(oil_limit_c(self._heat), self._most.base_c + oil_step.start_c) + SLACK_C
        far_c = 2 * settings.limit_c
        oil = program.variables_at(self._modelled, -far_c, most_c.clip(max=far_c))
        from_air_c = settings.pace * ambient_c(model.problem, self._heat, model.idle)[:, None]
        known_c = np.where(before(oil) >= 0, from_air_c, self._idle.base_c)

        constant = -known_c - oil_step.start_c
        balance = [(oil, -1), (before(oil), 1 - settings.pace), (pieces, oil_step.slopes)]
        program.require(self._modelled, balance, constant, constant)
        return oil, known_c

    def within_the_limit(self, pieces: Array, hot_rise: _Curve, oil: Array, known_c: Array) -> None:
        """In the hours in which the `most` case loses load:

            base[t] + hot_rise.start_c + Σ_j hot_rise.slopes[j] · pieces[j] ≤ most_c
            most_c = max(limit_c, most.base_c + hot_rise.start_c) + SLACK_C

        The maximum keeps the program feasible where the oil can be too hot even for the loading
        `low`. base[t] is as in `oil_temperature`.
        """
        program, settings, most = self._model.program, self._heat.settings, self._most
        most_c = np.maximum(settings.limit_c, most.base_c + hot_rise.start_c) + SLACK_C
        may_bind = self._modelled & (most.lost > 0)
        hot_spot = [(before(oil), 1 - settings.pace), (pieces, hot_rise.slopes)]
        program.require(may_bind, hot_spot, upper=most_c - known_c - hot_rise.start_c)


def _simulate(model: Formulation, heat: Heat, flow_kw: Array) -> _Case:
    """The case of these flows (hours, transformers), with no price on failures."""
    no_costs = np.zeros(model.idle.out.shape[1])
    path = thermal_path(model.problem, model.idle, flow_kw, model.prices.overheated, no_costs)
    return _Case(np.abs(flow_kw) / heat.rating_kw, path.base_c, path.carried, path.per_kw)


def _lost_per_kw(model: Formulation, heat: Heat, at_limit: Array) -> Array:
    """(hours, transformers) the load that is lost for a kW too many."""
    problem = model.problem
    if not problem.names_lost_load:
        return np.broadcast_to(heat.lost_per_kw, at_limit.shape)
    return crowding_of(problem).lost_per_kw(at_limit, problem.network.dead(model.idle.out))


def _modelled(least: _Case, idle: _Case, most: _Case, lost_kw: Array, detail: Detail) -> Array:
    """A mask (hours, transformers) of the hours that get variables.

    A transformer's hours run up to the last in which the `most` case loses load, from now or from
    `memory_hours` before the first. If only some transformers are kept, they are those for which a
    linear price would err most, over the `least` and the `most` case:

        error = Σ_case,t lost_kw[t] · |case.lost − linear|
        linear = idle.lost + case.demanded − idle.demanded      where idle.lost > 0; else 0
    """
    may_bind = most.lost > 0
    modelled = np.logical_or.accumulate(may_bind[::-1])[::-1]
    if detail.memory_hours is not None:
        modelled &= np.arange(len(may_bind))[:, None] >= may_bind.argmax(0) - detail.memory_hours
    if detail.transformers is not None:
        error = np.zeros(lost_kw.shape[1])
        for case in (least, most):
            linear = idle.lost + (idle.lost > 0) * (case.demanded - idle.demanded)
            error += (np.abs(case.lost - linear) * lost_kw).sum(0)
        modelled &= (-error).argsort(kind="stable").argsort() < detail.transformers
    return np.asarray(modelled)


def _prices_of_lost_load(model: Formulation, most_lost_kw: Array) -> Array:
    """`lost_price` (hours, 1), of a kWh lost at a limit. It is prices.overheated, but for a bound.

    The env never counts more as lost than is supplied. That cap is concave, so a bound takes its
    chord, up to the `most_lost_kw` that all transformers lose in the `most` case:

        lost_price = prices.overheated · min(1, [least_supplied_kw]⁺ / most_lost_kw)
        least_supplied_kw = Σ_ports idle.flow_kw + Σ_l least_change_kw[l]

    The ports are the first `n_ports` edges. They take the power off the feeders, so their flows add
    up to the net load that is supplied.
    """
    lost_price = np.full((model.hours, 1), model.prices.overheated)
    if model.as_bound:
        supplied_kw = model.idle.flow_kw[:, : model.problem.network.radial.n_ports].sum(1)
        least_supplied_kw = supplied_kw + model.least_change_kw.sum(1)
        lost_price *= (least_supplied_kw / most_lost_kw.clip(min=1e-9)).clip(0, 1)[:, None]
    return lost_price


def _idle_cost(model: Formulation, idle_lost: Array, modelled: Array, lost_kw: Array) -> float:
    """What the idle reward paid for the modelled hours, which is to be refunded.

        prices.overheated · Σ_t counted[t] · Σ_modelled lost_kw · idle_lost[t]

    counted[t] = idle.overheated_kwh[t] / Σ_all lost_kw · idle_lost[t] scales each hour to the kWh
    that the env counted, which have no margin and are capped.
    """
    lost_kwh = idle_lost * lost_kw
    counted = model.idle.overheated_kwh / lost_kwh.sum(1).clip(min=1e-9)
    return model.prices.overheated * float(counted @ (lost_kwh * modelled).sum(1))


def _chords_below(values: Array, width: Array) -> _Curve:
    """Straight pieces under a convex curve, whose `values` are given at their ends and middles.

    They are its chords, lowered by the largest gap at a middle, and by a tenth more because a gap
    need not be widest there.
    """
    ends, middles = values[::2], values[1::2]
    gap = ((ends[1:] + ends[:-1]) / 2 - middles).max(0)
    return _Curve(ends[0] - 1.1 * gap, np.diff(ends, axis=0) / width)
