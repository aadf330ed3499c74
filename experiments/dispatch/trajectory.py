"""How a plan would go if no feeder failed by chance."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import transition
from lsoc_env.model.problem import Problem
from lsoc_env.model.rebound import Rebound
from lsoc_env.model.state import State
from lsoc_env.valuation.currents import kvar_per_kw
from lsoc_env.valuation.scenarios import Trajectories, expected_draws, play_on, sheddable_kw
from lsoc_env.valuation.thermal import ambient_c


class Trajectory(NamedTuple):
    """Arrays (hours, ...)."""

    actions: Array
    played: Trajectories
    part_state: Array  # as each hour begins, and after the last
    more_kw: Array  # (loads,) that sources and rebound add to the curtailed demand; in AC, + j·kvar

    @staticmethod
    def of(problem: Problem, actions: Array, state: State) -> "Trajectory":
        engine, draws, last = Engine(problem), expected_draws(problem, problem.hours), state
        played = Trajectories.of(play_on(engine, state, draws, lambda s: actions[s.hour])).pick(0)
        for action, row in zip(actions, draws, strict=True):
            last = transition(engine, last, action[None], row)[0]
        more_kw: Array = np.zeros((problem.hours, len(problem.margin)))
        if not problem.is_plain:
            more_kw[:, problem.controlled] = played.net_load_kw - played.demand_kw
            more_kw[:, problem.contracts.load] += played.levels * sheddable_kw(problem, played)
        if problem.is_ac and problem.rebound:
            more_kw = more_kw + 1j * _rebound_kvar(problem, problem.rebound, played)
        return Trajectory(actions, played, np.vstack([played.part_state, last.part_state]), more_kw)

    def temperatures(self, problem: Problem, loading: Array) -> tuple[Array, Array]:
        """Oil and hot spots after each hour of this `loading` (hours, transformers).

        No load is dropped at the limit here, so that a dispatcher sees how far it would be passed.
        """
        assert problem.heat is not None
        live = ~problem.network.dead(self.played.out)[:, problem.heat.feeder]
        oil_c = problem.named(self.played.part_state)["oil"][0]
        air_c = ambient_c(problem, problem.heat, self.played)
        return problem.heat.settings.temperatures(oil_c, air_c, loading, live)


def _rebound_kvar(problem: Problem, rebound: Rebound, played: Trajectories) -> Array:
    """(hours, loads), as rebound comes at the customer's power factor."""
    due_kwh = problem.named(played.part_state)["rebound_due_kwh"]
    kvar = np.zeros((problem.hours, len(problem.margin)))
    back_kw = due_kwh / rebound.settings.hours * (played.levels == 0)
    kvar[:, rebound.load] = back_kw * kvar_per_kw(problem)
    return kvar
