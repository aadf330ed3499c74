"""Marginal values along hours that have been played, with the env's own shedding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import DETAIL, Outcome
from lsoc_env.engine.transition import Undone, transition
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from lsoc_env.model.thermal_limit import SheddingHeat
from lsoc_env.valuation.currents import along_axis
from lsoc_env.valuation.marginal_values import MarginalValues
from lsoc_env.valuation.scenarios import Trajectories
from lsoc_env.valuation.shadow_prices import ShadowPrices

PAST_LIMIT = 1.1  # times a flow that is at its limit, so that the thermal path finds it there


class PlayedHour(NamedTuple):
    """The arguments of a batch's transition."""

    state: State
    action: Array
    draws: Array

    def take(self, envs: slice) -> "PlayedHour":
        return PlayedHour(self.state.take(envs), self.action[envs], self.draws[envs])


class Solved(NamedTuple):
    """An hour's flows after any shedding. The last two are empty unless named loads shed."""

    flow: Array  # (envs, edges)
    lost_per_kw: Array  # (envs, transformers)
    is_shed: Array  # (envs, controlled)


class PlayedValues:
    """For a batch of `batch` envs of one Problem."""

    def __init__(self, problem: Problem, batch: int) -> None:
        self._problem, heat = problem, problem.heat
        self.engine, self.valuation = Engine(problem, batch), MarginalValues(problem)
        self._shadow = ShadowPrices(problem, heat) if isinstance(heat, SheddingHeat) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return PlayedValues, (self._problem, self.engine.batch)

    def replay(self, hour: PlayedHour, undone: Undone | None = None) -> tuple[State, Outcome]:
        return transition(self.engine, *hour, DETAIL, undone)

    def solved(self, hour: PlayedHour, after: State, outcome: Outcome, lost_kw: Any) -> Solved:
        """From what `replay` gave, where `lost_kw` (envs, loads) counts as shed."""
        problem, flow, net_load_kw = self._problem, outcome.edge_flow, outcome.detail.net_load_kw
        if not self._shadow:
            return Solved(flow, net_load_kw[:, :0], net_load_kw[:, :0])
        named, dead = problem.named(after.part_state), problem.network.dead(hour.state.out)
        lost_per_kw = self._shadow.lost_per_kw(named, dead, net_load_kw, lost_kw)
        flow[:, : lost_per_kw.shape[1]][lost_per_kw > 0] *= PAST_LIMIT
        return Solved(flow, lost_per_kw, lost_kw[:, problem.controlled] > 0)

    def along(
        self, records: Sequence[Trajectories], solved: Sequence[Solved], failure_costs: Array
    ) -> Array:
        """(envs, hours, controlled). A kW less of a load that is being shed is a kW less lost.

        `failure_costs` are (feeders,), or (envs, hours) for any feeder. In the second case

            value = lost + failure_costs · risk · (1 − spared)

        where `lost` is the value through lost load and `risk` is the hazard that a kW adds, now and
        through the oil. The share spared = lost / price of lost load of a kW's relief only takes
        the place of load that would have been shed at a named load, and so cools nothing.
        """
        problem, valuation = self._problem, self.valuation
        flow, lost_per_kw, is_shed = (np.stack(part, 1) for part in zip(*solved, strict=True))
        flow_kw, axis = along_axis(flow)
        played = Trajectories.of(records)._replace(axis=axis)

        def value_at(costs: Array) -> Array:
            shed = lost_per_kw if self._shadow else None
            per_kw = valuation.of_edges(played, flow_kw, costs, shed)
            return valuation.of_loads(self.engine, played, per_kw)

        if failure_costs.ndim == 1:
            marginal_value = value_at(failure_costs)
        else:
            # `of_loads` leaves out small costs, so the risk is found at a cost of the right size.
            each, usual = np.ones(played.out.shape[-1]), max(float(failure_costs.mean()), 1e-9)
            lost = value_at(0 * each)
            risk = (value_at(usual * each) - lost) / usual
            if self._shadow:
                risk *= 1 - (lost.real / max(valuation.prices.overheated, 1e-9)).clip(0, 1)
            marginal_value = lost + failure_costs[..., None] * risk
        if self._shadow:
            # Such that Re(value · the current of a kW of demand) is the price of lost load.
            of_demand = valuation.prices.overheated / problem.network.per_kw[problem.controlled]
            return np.where(is_shed, of_demand, marginal_value)
        return marginal_value

    def at_demand(self, hours: Sequence[PlayedHour], failure_costs: Array, scale: float) -> Array:
        """As `along`, had demand been `scale` times as high, with the same actions and outages."""
        problem, records, solved = self._problem, [], []
        oil = problem.named(hours[0].state.part_state)["oil"]
        with one_blas_thread:
            for hour in hours:
                state = hour.state._replace(part_state=hour.state.part_state.copy())
                named = problem.named(state.part_state)
                named["oil"][:] = oil
                named["demand_factor"] *= scale
                after, outcome = self.replay(hour._replace(state=state))
                records.append(Trajectories.of_hour(problem, state, hour.draws, outcome))
                solved.append(self.solved(hour, after, outcome, outcome.lost_kw))
                oil = problem.named(after.part_state)["oil"]
            return self.along(records, solved, failure_costs)
