"""Telling when a study is empty: no policy can gain, why, and what to change."""

from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.grid.ties import usable_ties
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import initial_state
from lsoc_env.valuation.currents import for_customers
from lsoc_env.valuation.failures import priced_failures
from lsoc_env.valuation.marginal_values import MarginalValues
from lsoc_env.valuation.scenarios import Trajectories, play_on, sheddable_kw

NEGLIGIBLE = 0.002  # of F
BLOCK = 16  # episodes at once


def why_no_gain(problem: Problem, draws: Array, weight: Array | None = None) -> str | None:
    """A warning, where nothing that can be done in these episodes pays for itself.

    Costs are convex in the loads, so no policy gains more than

        Σ over hours t and resources r of  max(λ[t, r] − price[r], 0) · kW[t, r],

    where λ is the marginal value of a kW less at the resource's load when nothing is done, and
    kW is all that the resource could give. Sources count as free. Every episode counts alike in
    that sum; their `weight` serves the figures in the warning.
    """
    if not all(part.is_passive for part in problem.added):
        return None  # a user's part may have gains of its own
    valuation, gain, size, loading = MarginalValues(problem), 0.0, 0.0, 0.0
    unserved: list[Any] = []  # the share of the load, by episode
    for block in np.split(draws, range(BLOCK, len(draws), BLOCK)):
        engine, start = Engine(problem, len(block)), initial_state(problem, block[:, 0])
        idle = np.zeros((len(block), len(problem.n_choices)), np.int64)
        played = Trajectories.of(play_on(engine, start, block.T[1:], lambda _, idle=idle: idle))  # type: ignore[misc]
        costs = np.zeros(start.out.shape[1])
        if not problem.failures_are_fixed:
            costs = priced_failures(Engine(problem, len(costs) + 1), start.take([0]), 1.0)
        gain += _most_gain(problem, valuation, played, valuation.along(engine, played, costs))
        size += np.abs(played.reward.sum(1)).sum()
        if gain > NEGLIGIBLE * size * len(draws) / (len(unserved) + len(block)):
            return None
        flow_kw = np.abs(played.flow_kw).max((0, 1))[problem.network.radial.edge]
        loading = max(loading, float((flow_kw / problem.costs.limit_kw).max()))
        kw = problem.grid.loads.kw
        unserved += [
            np.mean([kw @ ~problem.network.served(o) for o in path]) / kw.sum()
            for path in played.out
        ]
    causes = [_cause(loading), *_supply(problem, float(np.average(unserved, weights=weight)))]
    return f"warning: no policy can gain {NEGLIGIBLE:.1%} here. " + " ".join(causes)


def _most_gain(
    problem: Problem, valuation: MarginalValues, played: Trajectories, marginal_value: Array
) -> float:
    contracts, prices = problem.contracts, valuation.prices

    def at(loads: Array) -> Array:
        return marginal_value[..., np.searchsorted(problem.controlled, loads)].real

    in_time = np.arange(problem.hours)[:, None] >= contracts.notice_hours
    most_kw = sheddable_kw(problem, played) * contracts.levels[:, -1] * in_time
    gain = ((for_customers(problem, marginal_value) - prices.shed).clip(min=0) * most_kw).sum()
    for resource in problem.resources:
        magnitude = np.abs(at(resource.load))
        if resource.moves:
            gain += magnitude.max(2).sum() * resource.kw.sum()
        else:
            gain += (magnitude @ resource.kw).sum()
    return float(gain)


def _cause(loading: float) -> str:
    if loading <= 1:
        return (
            f"Nothing is overloaded in any scenario: the highest loading is {loading:.0%}. "
            "--scale auto sets demand from the grid's contingencies."
        )
    return (
        f"Loading reaches {loading:.0%}, but no contract relieves it in time for less than it "
        "costs. Put contracts below the overloads with --contracts, or raise demand with --scale."
    )


def _supply(problem: Problem, unserved: float) -> list[str]:
    grid = problem.grid
    if unserved < 0.05:
        return []
    how = "No tie can pick it up; have fewer feeders out, or add ties to the grid."
    if grid.open_points is not None:
        how = "Its neighbours are out too; have fewer feeders out."
    elif grid.ties is not None and usable_ties(grid).any():
        how = "--transfer closes a tie to pick it up."
    return [f"Failed feeders cut off {unserved:.0%} of the load, which overloads nothing. {how}"]
