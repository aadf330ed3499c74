"""The contracts hour by hour, with their budgets and their rebound."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.rebound import Rebound
from lsoc_env.model.state import State
from lsoc_env.valuation.scenarios import sheddable_kw
from policies.choices import within_rules
from policies.event.constraints.formulation import Formulation, before, read
from policies.lookahead.contracts import Choices, level_variables, minimum_dwell, one_level_per_hour


def nearest_requests(
    model: Formulation, levels: Array, hour: int, state: State, round_up_from: float
) -> Array:
    """The notices to give in `hour` for the planned `levels` (hours, curtailable).

        planned = levels[hour + notice_hours]       or 0 if that hour is T or later

    A planned level between two of the contract's is rounded up once it is more than the share
    `round_up_from` of the way. A level that the rules would refuse is replaced by the one last
    notified, or by 0 if they would refuse that too.
    """
    contracts = model.problem.contracts
    due = hour + contracts.notice_hours
    planned = levels[due.clip(max=model.hours - 1), np.arange(len(due))] * (due < model.hours)
    thresholds = contracts.levels[:, :-1] + round_up_from * np.diff(contracts.levels)
    level = ((planned[:, None] > thresholds) & contracts.exists[:, 1:]).sum(1)
    return np.asarray(within_rules(model.problem, state, level)[0, : len(contracts)])


class Curtailment:
    """The binary y[k, t] puts level k in force in hour t, under the paper's (4) to (6).

    Those constraints are in `lookahead/contracts.py`. y is (levels, hours, curtailable), the
    reverse of its order there. It exists in the `free` hours: those that no notice or dwell period
    has fixed yet, which come last.

    The budget and the rebound that are left at T get no terminal value in this form, but the
    rebound pays the end charge.
    """

    def __init__(self, model: Formulation) -> None:
        problem, program = model.problem, model.program
        self._model = model
        self._choices = choices = Choices.of(problem.contracts, model.state, model.hours)
        # A mask (curtailable, 1 branch, hours, levels) that gives the solver no plan to start from.
        no_start = np.zeros((len(choices.levels), 1, model.hours, choices.levels.shape[1]), bool)
        y = level_variables(program, choices, no_start)
        one_level_per_hour(program, y)
        entered = minimum_dwell(program, choices, y, no_start)
        # Take the only branch, and turn (curtailable, hours, levels) round.
        self._y, self._fractions = y[:, 0].T, choices.levels.T[:, None]
        self._free = self._y[0] >= 0

        fixed_shed_kw, shed_kw = self.shed_load()
        if problem.budget:
            self.within_budget(entered[:, 0].T)
        if problem.rebound:
            self.rebound(problem.rebound, fixed_shed_kw, shed_kw)

    def shed_load(self) -> tuple[Array, Array]:
        """Take what is shed off the net load, and pay for it. Returns the first two of these:

            fixed_shed_kw[t] = idle.levels[t] · full_kw[t]      in fixed hours; else 0
            shed_kw[k, t] = fractions[k] · full_kw[t]           in free hours; else 0

            net load[t] −= fixed_shed_kw[t] + Σ_k shed_kw[k, t] · y[k, t]
            objective −= Σ_k,t (prices.shed · shed_kw[k, t] + tie · fractions[k]) · y[k, t]

        `full_kw` is what a level of 1 would shed: gross demand · delivered · served. The idle
        reward has paid for the fixed hours already.
        """
        model, y, fractions = self._model, self._y, self._fractions
        loads, full_kw = model.problem.contracts.load, sheddable_kw(model.problem, model.idle)
        fixed_shed_kw = model.idle.levels * full_kw * ~self._free
        shed_kw = fractions * full_kw * self._free
        model.add_fixed_load(loads, -fixed_shed_kw)
        model.add_load(loads, y, -shed_kw)
        model.widen_bounds(loads, -shed_kw[-1], 0)
        model.program.reward(y, -shed_kw * model.prices.shed - model.tie * fractions)
        return fixed_shed_kw, shed_kw

    def within_budget(self, entered: Array) -> None:
        """A level needs the hours of its full dwell period, those past the look-ahead too.

            Σ_t Σ_k>0 (y[k, t] + overhang[k, t] · entered[k, t]) ≤ [hours_left − committed]⁺
            overhang[k, t] = [t + dwell_hours[k] − T]⁺

        `committed` counts the hours for which a curtailment under way must still be notified.
        """
        model, program, choices = self._model, self._model.program, self._choices
        hours_left = model.part_state["hours_left"][0]
        committed = model.state.locked[0] * (choices.known[:, -1] > 0)
        t, dwell_hours = np.arange(model.hours)[:, None], choices.dwell_hours.T[1:, None]
        overhang = (t + dwell_hours - model.hours).clip(min=0)

        hours_used = [(self._y[1:], 1), (entered[1:], overhang)]
        program.require(len(hours_left), hours_used, upper=(hours_left - committed).clip(min=0))

    def rebound(self, part: Rebound, fixed_shed_kw: Array, shed_kw: Array) -> None:
        """A `share` of what is shed falls due, and hours at level 0 take it back.

        The energy due as hour t begins is due[t] = known[t] + extra[t − 1]. The constant `known` is
        the fixed hours' part of it, and the variable `extra` is the free hours':

            known[t] = [idle_due[0] + Σ_u<t (share · fixed_shed_kw[u] − fixed_back_kw[u])]⁺
            extra[t] = extra[t − 1] + share · Σ_k shed_kw[k, t] · y[k, t] − back[t]
            net load[t] += fixed_back_kw[t] + back[t]

        The rebound `back` is pace · due[t] · y[0, t], where `pace` is 1 / settings.hours, or 0
        without supply. `fixed_back_kw` is the same for the fixed hours, as in `idle`. What is due
        lies from 0 to `most`, which it reaches if every earlier free hour sheds `deepest_kw`, the
        top level's `shed_kw`. That bounds `extra`, and lets three rows hold the product
        (McCormick's envelope):

            most[t] = known[t] + share · Σ_u<t deepest_kw[u]
            −known[t] ≤ extra[t] ≤ most[t] − known[t] + share · deepest_kw[t]

            back[t] ≥ pace · (due[t] − most[t] · (1 − y[0, t]))     in_full_at_rest
            back[t] ≤ pace · due[t]                                 never_more
            back[t] ≤ pace · most[t] · y[0, t]                      only_at_rest
        """
        model, program, y, free = self._model, self._model.program, self._y, self._free
        share, pace = part.settings.share, model.served(part.load) / part.settings.hours
        idle_due = model.part_state["rebound_due_kwh"]
        fixed_back_kw = pace * idle_due * (model.idle.levels == 0) * ~free
        model.add_fixed_load(part.load, fixed_back_kw)

        added, deepest_kw = share * fixed_shed_kw - fixed_back_kw, shed_kw[-1]
        known = (idle_due[0] + added.cumsum(0) - added).clip(min=0)
        most = known + share * (deepest_kw.cumsum(0) - deepest_kw)
        extra = program.variables_at(free, -known, most - known + share * deepest_kw)
        back = program.variables_at(free & (most > 0), 0.0, pace * most)

        balance = [(extra, -1), (before(extra), 1), (y, share * shed_kw), (back, -1)]
        program.require(free, balance, 0.0, 0.0)

        in_full_at_rest = [(back, 1), (before(extra), -pace), (y[0], -pace * most)]
        program.require(back >= 0, in_full_at_rest, lower=pace * (known - most))
        never_more = [(back, 1), (before(extra), -pace)]
        program.require(back >= 0, never_more, upper=pace * known)
        only_at_rest = [(back, 1), (y[0], -pace * most)]
        program.require(back >= 0, only_at_rest, upper=0.0)

        model.add_load(part.load, back, 1.0)
        model.widen_bounds(part.load, 0, pace * most * free)
        if model.owed_price:
            self.end_charge(part, extra[-1], pace)

    def end_charge(self, part: Rebound, last_extra: Array, pace: Array) -> None:
        """The rebound that is due at the end pays for what it has above that of `idle`.

            objective −= owed_price · (extra[T − 1] − idle_extra)

        idle_extra = Σ_free t (share · shed_kw[t] − back_kw[t]), with the shedding and the rebound
        of `idle`, is what its free hours add to the energy due.
        """
        model, idle = self._model, self._model.idle
        shed_kw = idle.levels * sheddable_kw(model.problem, idle)
        back_kw = pace * model.part_state["rebound_due_kwh"] * (idle.levels == 0)
        idle_extra = ((part.settings.share * shed_kw - back_kw) * self._free).sum()
        model.program.reward(last_extra, -model.owed_price)
        model.program.offset += model.owed_price * float(idle_extra)

    def choose(self, values: Array, hour: int, state: State, round_up_from: float) -> Array:
        """The notices for the planned levels Σ_k fractions[k] · y[k, t]."""
        levels = (read(values, self._y) * self._fractions).sum(0)
        return nearest_requests(self._model, levels, hour, state, round_up_from)
