"""What the families of constraints share: the program, the idle trajectory and the net loads."""

from typing import Any, Literal

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from lsoc_env.valuation.currents import kvar_per_kw
from lsoc_env.valuation.prices import Prices
from lsoc_env.valuation.scenarios import Trajectories, sheddable_kw
from policies.event.terminal_values import TerminalValues
from policies.lookahead.contracts import TIE_BREAK
from policies.lookahead.solvers import Program


class Formulation:
    """One look-ahead being built. Arrays are (hours, units).

    `idle` is the trajectory from `state` on under actions of 0: contracts return to level 0 as soon
    as they may, hubs charge, panels give all that they can, and batteries and generators rest. (In
    `Choices.known`, by contrast, a contract stays at the level last notified.) The objective is

        Σ_t idle.reward[t] + the terms that each family adds

    So a family that prices something afresh first refunds what it cost in `idle`.

    The `purpose` is "relaxed" for a plan that will be rounded; "integer" to add the switches that
    restrict each unit to its real settings; or "bound" for a relaxation whose optimum no policy can
    beat.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        idle: Trajectories,
        prices: Prices,
        terminal: TerminalValues,
        purpose: Literal["relaxed", "integer", "bound"],
    ) -> None:
        self.problem, self.state, self.idle = problem, state, idle
        self.prices, self.terminal = prices, terminal
        self.integer, self.as_bound = purpose == "integer", purpose == "bound"
        self.tie = 0.0 if self.as_bound else TIE_BREAK  # a tiny price, so that ties go to idling
        self.hours = len(idle.reward)
        self.reaches_the_end = state.hour[0] + self.hours == problem.hours
        #: The end charge for a kWh that is owed after the last hour, if the episode ends there.
        self.owed_price = prices.owed * self.reaches_the_end
        #: The parts' state (hours, units) as each hour of `idle` begins. Row 0 is the present.
        self.part_state = problem.named(idle.part_state)
        self.program = Program()
        self.program.offset = float(idle.reward.sum())
        #: (hours, controlled) bounds on each net load, under the families added so far.
        self.least_kw, self.most_kw = idle.demand_kw.copy(), idle.demand_kw.copy()
        self._fixed_kw = idle.demand_kw.copy()
        self._export_kw = np.zeros(idle.demand_kw.shape)
        self._terms: list[tuple[Array, Array, Any]] = []
        self._is_flexible = np.zeros(len(problem.controlled), bool)

    def at(self, loads: Array) -> Array:
        """Where these loads stand among the controlled."""
        return np.searchsorted(self.problem.controlled, loads)

    def served(self, loads: Array) -> Array:
        """A mask (hours, loads) of the hours in which these loads have supply."""
        return self.idle.served[:, self.at(loads)]

    def add_load(self, loads: Array, variables: Array, kw: Any) -> None:
        """Add `kw` · `variables` (..., hours, loads), summed over leading axes, to net loads."""
        self._terms.append((self.at(loads), variables, kw))
        self._is_flexible[self.at(loads)] = True

    def add_fixed_load(self, loads: Array, kw: Array) -> None:
        """Add `kw` (hours, loads), which no choice changes, to these net loads."""
        np.add.at(self._fixed_kw.T, self.at(loads), kw.T)
        self.widen_bounds(loads, kw, kw)

    def widen_bounds(self, loads: Array, least_kw: Any, most_kw: Any) -> None:
        """Add the least and the most that a family's terms can be to the net loads' bounds."""
        np.add.at(self.least_kw.T, self.at(loads), np.transpose(least_kw))
        np.add.at(self.most_kw.T, self.at(loads), np.transpose(most_kw))

    def most_output_kw(self, loads: Array, kw: Array, exports: Array | None = None) -> Array:
        """min(kw, [most_kw]⁺): a unit gives no more than its load can take after earlier units.

        Those in the mask `exports` can give all their `kw` while they have supply, which is noted
        for `load_balance` as `export_kw`.
        """
        most_kw = np.minimum(kw, self.most_kw[:, self.at(loads)].clip(min=0))
        if exports is None:
            return np.asarray(most_kw)
        export_kw = kw * (exports & self.served(loads))
        np.add.at(self._export_kw.T, self.at(loads), export_kw.T)
        return np.asarray(np.maximum(most_kw, export_kw))

    def reactive_balance(self) -> None:
        """Make the variables `kvar_change` (hours, curtailable), which DC flow has none of.

            kvar_change = kvar_per_kw · (fixed_kw + Σ kw · variables − idle_kw)

        The terms and the bounds are the contracts' alone, so this is called before any source is
        added. `idle_kw` is a customer's demand in `idle`, after shedding and rebound, and
        `fixed_kw` is as in `load_balance`. The bounds `least_kvar` and `most_kvar` are the lesser
        and the greater of kvar_per_kw · (least_kw − idle_kw) and kvar_per_kw · (most_kw − idle_kw).
        """
        problem, program, idle = self.problem, self.program, self.idle
        if not problem.is_ac:
            self.kvar_change = np.zeros((self.hours, 0), int)
            self.least_kvar = self.most_kvar = np.zeros((self.hours, 0))
            return
        loads, ratio = problem.contracts.load, kvar_per_kw(problem)
        at = self.at(loads)
        idle_kw = idle.demand_kw[:, at] - idle.levels * sheddable_kw(problem, idle)
        if problem.rebound:
            rests = (idle.levels == 0) & self.served(loads)
            idle_kw += rests * self.part_state["rebound_due_kwh"] / problem.rebound.settings.hours
        ends = ratio * (np.array([self.least_kw[:, at], self.most_kw[:, at]]) - idle_kw)
        flexible = np.tile(self._is_flexible[at], (self.hours, 1))
        self.least_kvar, self.most_kvar = flexible * ends.min(0), flexible * ends.max(0)
        self.kvar_change = program.variables_at(flexible, self.least_kvar, self.most_kvar)

        constant = ratio * (idle_kw - self._fixed_kw[:, at])
        balance = program.require(flexible, [(self.kvar_change, -1)], constant, constant)
        for load_at, variables, kw in self._terms:
            contract = np.searchsorted(at, load_at)
            program.add(balance[:, contract], variables, ratio[contract] * kw)
        self._define(self.kvar_change, balance, flexible)

    def price_loads(self, marginal_value: Array) -> None:
        """objective −= Σ_t,l Re(marginal_value) · change + Im(marginal_value) · kvar_change."""
        self.program.reward(self.change, -marginal_value.real)
        if self.problem.is_ac:
            per_kvar = marginal_value[:, self.at(self.problem.contracts.load)].imag
            self.program.reward(self.kvar_change, -per_kvar)

    def load_balance(self, floor_kw: Array) -> None:
        """Make the variables `change` (hours, controlled): each net load less its idle value.

            idle_kw + change = fixed_kw + Σ kw · variables      over the terms of `add_load`
            least_change_kw ≤ change ≤ most_change_kw

            least_change_kw = min(0, max(least_kw, min(floor_kw − export_kw, fixed_kw)) − idle_kw)
            most_change_kw = [most_kw − idle_kw]⁺

        `idle_kw` is the net load in `idle`, and `fixed_kw` the demand plus all of `add_fixed_load`.
        `floor_kw` is 0 or less, and only the `export_kw` of `most_output_kw` may take a net load
        below it. A load with no term has no variable, and bounds of 0.
        """
        program, idle_kw, fixed_kw = self.program, self.idle.net_load_kw, self._fixed_kw
        flexible = np.tile(self._is_flexible, (self.hours, 1))
        lowest_kw = np.maximum(self.least_kw, np.minimum(floor_kw - self._export_kw, fixed_kw))
        self.least_change_kw = flexible * (lowest_kw - idle_kw).clip(max=0)
        self.most_change_kw = flexible * (self.most_kw - idle_kw).clip(min=0)
        self.change = program.variables_at(flexible, self.least_change_kw, self.most_change_kw)

        balance = program.rows_at(flexible, idle_kw - fixed_kw, idle_kw - fixed_kw)
        program.add(balance, self.change, -1.0)
        for at, variables, kw in self._terms:
            program.add(balance[:, at], variables, kw)
        self._define(self.change, balance, flexible & (lowest_kw <= self.least_kw))

    def _define(self, variables: Array, rows: Array, is_implied: Array) -> None:
        """Let the solver do without the variables whose bounds follow from those of their terms.

        A bound's program keeps them: it leaves no factor out, so its flows would get too dense.
        So does version 0, where the solver would break ties otherwise than it did when released.
        """
        if self.problem.version and not self.as_bound:
            self.program.define(variables[is_implied], rows[is_implied])


def before(variables: Array, hours: int = 1) -> Array:
    """variables[t − hours] for each t along the first axis; −1 where there are none."""
    return np.concatenate([np.full((hours, *variables.shape[1:]), -1), variables])[: len(variables)]


def read(values: Array, variables: Array) -> Array:
    """The variables' values in a solution, and 0 where there is no variable."""
    return np.where(variables >= 0, values[variables], 0.0)
