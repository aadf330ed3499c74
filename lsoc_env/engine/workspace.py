"""The arrays in which the parts play an hour, kept so that no step has to set them up."""

import numpy as np

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.base.errors import InputError
from lsoc_env.engine.buffers import HourBuffers
from lsoc_env.model.core_part import Core
from lsoc_env.model.part import Hour
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State


class Workspace:
    """Nothing in it lasts from one hour to the next, and what leaves it is copied."""

    def __init__(
        self, problem: Problem, tallies: list[str], served: Array, buffers: HourBuffers
    ) -> None:
        self._n_choices, batch = problem.n_choices.copy(), len(served)
        self.part_state = np.empty((batch, problem.part_state_width), np.float32)
        self.ledger = np.empty((batch, len(tallies)))
        self.action = np.empty((batch, len(self._n_choices)), np.int64)
        self.rejected = np.empty(self.action.shape, bool)
        self._hour = hour = Hour()
        hour.state, hour.served = problem.named(self.part_state), served
        hour.tally = dict(zip(tallies, self.ledger.T, strict=True))
        hour.shed_kw, hour.net_load_kw = buffers.loads.shed_kw, buffers.loads.net_load_kw
        hour.lost_kw = buffers.loads.lost_kw  # at the limits, until the ledger adds the rest
        hour.hazard = np.empty((batch, len(problem.grid.feeders.name)))
        hour.core = Core(
            problem,
            requests={
                kind: (self.action[:, entries], self.rejected[:, entries])
                for kind, entries in problem.action_slices.items()
            },
            scheduled=problem.failures.scheduled.copy(),
            rebound_kw=buffers.loads.rebound_kw,
            net_current=buffers.net_current,
            edge_size=buffers.edge_size,
            susceptibility=np.empty((0, 0)),
        )

    def open(self, state: State, action: Array, draws: Array) -> Hour:
        hour = self._hour
        hour.index, hour.day, hour.out, hour.draws = state.hour, state.day, state.out, draws
        hour.core.before, hour.core.by_unit = state, {}
        self.part_state[:] = state.part_state
        at = _take(action, self._n_choices, self.action, self.rejected, self.ledger, hour.hazard)
        if at >= 0:
            raise InputError(f"action[{at}] must be an index from 0 to {self._n_choices[at] - 1}")
        return hour


@kernel
def _take(
    action: Array, n_choices: Array, taken: Array, rejected: Array, ledger: Array, hazard: Array
) -> int:
    """Copy the action and clear the rest. Returns an entry that is outside the space, or -1."""
    for env in range(len(action)):
        for at in range(len(n_choices)):
            if not 0 <= action[env, at] < n_choices[at]:
                return at
            taken[env, at], rejected[env, at] = action[env, at], False
        ledger[env], hazard[env] = 0, 0
    return -1
