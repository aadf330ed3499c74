"""The contracts' choices and constraints, (4) to (6) of the paper.

Numbers in brackets are the paper's equations. A *branch* is one plan for the later hours, and each
scenario follows one; a deterministic look-ahead has a single branch. The formulas hold for each
load and branch, and write y[t, k] for hour t and level k, in the order of the arrays' last axes.
`event/constraints/curtailment.py` turns them round, and writes y[k, t].
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.contracts import Contracts
from lsoc_env.model.state import State
from policies.lookahead.solvers import Program

TIE_BREAK = 1e-6  # what a level of 1 costs per hour, so that ties go to less curtailment


class Choices(NamedTuple):
    """What the contracts and earlier notices leave open. Hours count from now."""

    levels: Array  # (loads, most levels) fractions
    n_levels: Array  # (loads,)
    dwell_hours: Array  # (loads, most levels)
    known: Array  # (loads, hours) the level's index if the one last notified stays in force
    free_from: Array  # (loads,) the first hour whose level is open
    shared_until: Array  # (loads,) hours before this are notified now, so alike in all scenarios

    @staticmethod
    def of(contracts: Contracts, state: State, hours: int) -> "Choices":
        """free_from = notice_hours + state.locked, and shared_until = notice_hours + 1."""
        ahead = np.arange(hours).clip(max=contracts.depth - 1)
        return Choices(
            contracts.levels.copy(),
            contracts.n_levels.copy(),
            contracts.dwell_hours.copy(),
            np.ascontiguousarray(state.notified[0, ahead].T, np.int64),
            contracts.notice_hours + state.locked[0],
            contracts.notice_hours + 1,
        )

    def forcing(self, level: Array) -> "Choices":
        """Equation (12): notify these levels (loads,) now, where above 0 and the dwell allows.

        With `notice` the notice time, a load is `forced` if level > 0 and free_from = notice. Then

            known[t] = level        for t ≥ notice
            free_from += holds      the level's dwell period, or 1 if it is the level last notified
        """
        notice, loads = self.shared_until - 1, np.arange(len(level))
        forced = (level > 0) & (self.free_from == notice)
        holds = np.where(level != self.known[:, -1], self.dwell_hours[loads, level], 1)
        later = forced[:, None] & (np.arange(self.known.shape[1]) >= notice[:, None])
        return self._replace(
            known=np.where(later, level[:, None], self.known),
            free_from=self.free_from + forced * holds,
        )

    def take(self, loads: Array) -> "Choices":
        return Choices(*(part[loads] for part in self))

    def fractions(self, plan: Array) -> Array:
        """The levels that the indices `plan` (loads, ...) stand for."""
        return np.take_along_axis(self.levels, plan.reshape(len(plan), -1), 1).reshape(plan.shape)

    def span(self) -> tuple[Array, Array]:
        """The least and the greatest level (loads, hours) that can be in force."""
        known = self.fractions(self.known)
        free = np.arange(known.shape[1]) >= self.free_from[:, None]
        return np.where(free, 0.0, known), np.where(free, self.levels[:, -1:], known)


def level_variables(program: Program, choices: Choices, in_force: Array) -> Array:
    """The binaries y (loads, branches, hours, levels) of equation (10): 1 for the level in force.

    They exist from `free_from` on for the levels that a contract has, and are −1 elsewhere. A
    notice due now is one variable for all branches: before `shared_until`, each `later_branch`
    `shares` the variables of the first. The solver starts from the mask `in_force`, which has their
    shape.
    """
    hour, level = np.arange(choices.known.shape[1]), np.arange(choices.levels.shape[1])
    is_open = (hour >= choices.free_from[:, None])[:, None, :, None]
    exists = (level < choices.n_levels[:, None])[:, None, None, :]
    later_branch = np.arange(in_force.shape[1])[:, None] > 0
    shares = (later_branch & (hour < choices.shared_until[:, None, None]))[..., None]
    is_new = is_open & exists & ~shares
    y = np.full(is_new.shape, -1)
    y[is_new] = program.variables(is_new.sum(), 0.0, 1.0, integer=True, start=in_force[is_new])
    return np.where(shares, y[:, :1], y)


def one_level_per_hour(program: Program, y: Array) -> None:
    """Equation (4): Σ_k y[t, k] = 1 over the levels k, in each open hour t."""
    # Branches that share their variables need the row only once.
    cells = np.unique(y[y[..., 0] >= 0], axis=0)
    program.add(program.rows((len(cells), 1), 1.0, 1.0), cells)


def minimum_dwell(program: Program, choices: Choices, y: Array, in_force: Array) -> Array:
    """Equations (5) and (6): a level entered in the last `dwell` hours stays.

        y[t, k] − y[t − 1, k] ≤ entered[t, k]                   entering
        Σ_ago<dwell[k] entered[t − ago, k] ≤ y[t, k]            staying

    These rows replace the paper's counter z of the hours at a level, which `paper/printed.py` has.
    Before the first open hour, y is 1 for the level last notified. Levels with a dwell of one hour
    need no rows. Returns the variables `entered`, from 0 to 1, in the shape of y. Their start is
    what the plan `in_force` enters.
    """
    dwell = np.broadcast_to(choices.dwell_hours[:, None, None], y.shape)
    last_notified = np.arange(y.shape[3]) == choices.known[:, -1, None, None, None]
    before = np.concatenate([np.full_like(y[:, :, :1], -1), y[:, :, :-1]], axis=2)
    binds = (y >= 0) & (dwell > 1)
    entered = np.full(y.shape, -1)
    stayed = np.where(before < 0, last_notified, np.roll(in_force, 1, axis=2))
    entered[binds] = program.variables(binds.sum(), 0.0, 1.0, start=(in_force & ~stayed)[binds])

    entering = [(y[binds], 1), (before[binds], -1), (entered[binds], -1)]
    program.require(binds.sum(), entering, upper=(last_notified & (before < 0))[binds] * 1.0)

    staying = program.require(binds.sum(), [(y[binds], -1)], upper=0.0)
    load, branch, hour, level = np.nonzero(binds)
    for ago in range(min(dwell.max(initial=0), y.shape[2])):
        counts = (ago < dwell[binds]) & (ago <= hour)
        program.add(staying, np.where(counts, entered[load, branch, hour - ago, level], -1))
    return entered
