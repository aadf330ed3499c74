"""Sampled scenarios, as the Problem's transition plays them."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import DETAIL, Outcome
from lsoc_env.engine.transition import transition
from lsoc_env.model.draws import as_draws, draw_width, supposed_draws
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from lsoc_env.valuation.currents import along_axis


class Trajectories(NamedTuple):
    """Arrays (scenarios, hours, ...), with each hour's shape given below.

    Loads and flows are those that are wanted, before any load is lost at a thermal limit.
    """

    out: Array  # (feeders,)
    part_state: Array  # (width,) as the hour begins
    levels: Array  # (curtailable,) in force
    delivered: Array  # (curtailable,) the share of a curtailment that is carried out
    served: Array  # (controlled,)
    demand_kw: Array  # (controlled,) less any embedded generation
    net_load_kw: Array  # (controlled,)
    flow_kw: Array  # (edges,) in AC the currents' magnitudes, with the sign of their real parts
    axis: Array  # (edges,) of the currents, as in `currents.py`; in DC a single 1
    hazard: Array  # (feeders,) that heat and overload add
    overheated_kwh: Array
    reward: Array

    def pick(self, which: int | slice) -> "Trajectories":
        """One scenario, whose arrays lead with the hours; or some of them."""
        return Trajectories(*(part[which] for part in self))

    @staticmethod
    def of(hours: Iterable["Trajectories"]) -> "Trajectories":
        return Trajectories(*(np.stack(part, axis=1) for part in zip(*hours, strict=True)))

    @staticmethod
    def of_hour(problem: Problem, state: State, draws: Array, outcome: Outcome) -> "Trajectories":
        """One hour's record, without the axis of hours."""
        detail, loads = outcome.detail, problem.controlled
        return Trajectories(
            state.out,
            state.part_state,
            outcome.levels,
            problem.contracts.delivered(draws),
            detail.served[:, loads],
            detail.demand_kw[:, loads],
            detail.wanted_kw[:, loads],
            *along_axis(problem.network.edge_flows(detail.wanted_flow)),
            detail.hazard,
            detail.overheated_kwh,
            outcome.reward,
        )


def play_idle(engine: Engine, state: State, draws: Array) -> Trajectories:
    """From one state, under the `draws` (hours, scenarios). Contracts end as soon as they may."""
    idle = np.zeros((engine.batch, len(engine.problem.n_choices)), np.int64)
    return Trajectories.of(play_on(engine, state.take([0] * engine.batch), draws, lambda _: idle))


def play_on(
    engine: Engine, batch: State, draws: Array, decide: Callable[[State], Array]
) -> Iterator[Trajectories]:
    """Each hour's record, without the axis of hours."""
    for row in draws:
        following, outcome = transition(engine, batch, decide(batch), row, DETAIL)
        yield Trajectories.of_hour(engine.problem, batch, row, outcome)
        batch = following


def expected_draws(problem: Problem, hours: int, count: int = 1) -> Array:
    """(hours, count) with no failure or repair, and all else average."""
    return np.tile(supposed_draws(problem)[:1], (hours, count))


def latin_hypercube_draws(
    problem: Problem, rng: np.random.Generator, hours: int, count: int
) -> Array:
    """(hours, count) as a Latin hypercube: each draw covers its range evenly over the samples."""
    strata = np.tile(np.arange(count)[:, None], (hours, 1, draw_width(problem)))
    return as_draws(problem, (rng.permuted(strata, axis=1) + rng.random(strata.shape)) / count)


def sheddable_kw(problem: Problem, scenarios: Trajectories) -> Array:
    """(..., curtailable) what a level of 1 would shed: gross demand · delivered · served."""
    loads = problem.contracts.load
    at = np.searchsorted(problem.controlled, loads)
    gross_kw = scenarios.demand_kw[..., at] + problem.grid.loads.generation_kw[loads]
    return np.asarray(gross_kw * scenarios.delivered * scenarios.served[..., at])
