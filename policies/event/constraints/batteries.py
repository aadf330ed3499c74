"""Batteries in a look-ahead."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.batteries import CHARGE, DISCHARGE, Batteries
from lsoc_env.model.state import State, hour_of
from policies.event.constraints.formulation import Formulation, before, read
from policies.event.constraints.switching import all_or_nothing

FULL_IS_BETTER = 0.1  # the least value of a stored kWh, over the mean price of shedding one


class BatteryStorage:
    """The variables `discharge` and `charge` (hours, batteries) are kW at the battery's load.

    0 ≤ discharge[t] ≤ min(units.kw, the most that its load can take or export)
    0 ≤ charge[t] ≤ units.kw                                or 0 without supply
    net load[t] += charge[t] − discharge[t]
    objective −= (prices.discharged + tie) · discharge[t]
    """

    def __init__(self, model: Formulation, units: Batteries) -> None:
        self._model, self._units, program = model, units, model.program
        self._most_discharge = model.most_output_kw(units.load, units.kw, units.exports)
        self._most_charge = units.kw * model.served(units.load)
        self._discharge = program.variables_at(self._most_discharge > 0, 0.0, self._most_discharge)
        self._charge = program.variables_at(self._most_charge > 0, 0.0, self._most_charge)
        model.add_load(units.load, self._discharge, -1.0)
        model.add_load(units.load, self._charge, 1.0)
        model.widen_bounds(units.load, -self._most_discharge, self._most_charge)
        program.reward(self._discharge, -model.prices.discharged - model.tie)

        soc = self.state_of_charge()
        if not model.reaches_the_end:
            self.terminal_value(soc[-1])
        if model.owed_price:
            self.end_charge(soc)
        if model.integer:
            self.one_way_at_a_time(soc)

    def state_of_charge(self) -> Array:
        """Make the variables `soc`, the kWh stored after each hour.

            soc[t] = soc[t − 1] − discharge[t] / efficiency + efficiency · charge[t]
            0 ≤ soc[t] ≤ units.kwh

        At t = 0, soc[t − 1] is the constant `initial`: what is stored now.
        """
        model, program, units = self._model, self._model.program, self._units
        soc = program.variables(self._discharge.shape, 0.0, units.kwh)
        initial = np.zeros(soc.shape)
        initial[0] = model.part_state["charge"][0] * units.kwh

        moved = [(self._discharge, 1 / units.efficiency), (self._charge, -units.efficiency)]
        program.require(soc.shape, [(soc, 1), (before(soc), -1), *moved], initial, initial)
        return soc

    def terminal_value(self, final_soc: Array) -> None:
        """Where the episode goes on, what is stored can be given later, in blocks j of an hour.

            Σ_j kept[j] ≤ efficiency · final_soc,       0 ≤ kept[j] ≤ units.kw
            objective += Σ_j terminal.energy[j] · kept[j]
                         + least_value · final_soc − 10 · tie · Σ_t t · charge[t]

        `final_soc` is soc[T − 1], and least_value = FULL_IS_BETTER · mean |prices.shed|. The last
        line fills a battery wherever that does no harm, and sooner rather than later.
        """
        model, program, units = self._model, self._model.program, self._units
        value = model.terminal.energy.T
        kept = program.variables_at(value > 0, 0.0, units.kw)
        program.require(len(units), [(kept, 1), (final_soc, -units.efficiency)], upper=0.0)

        least_value = FULL_IS_BETTER * np.abs(model.prices.shed).mean()
        program.reward(kept, value)
        program.reward(final_soc, least_value)
        program.reward(self._charge, -10 * model.tie * np.arange(model.hours)[:, None])

    def end_charge(self, soc: Array) -> None:
        """What it takes to bring a battery back to the episode's first charge is owed.

            first_kwh = first_charge · units.kwh
            missing ≥ first_kwh − soc[T − 1],       0 ≤ missing ≤ first_kwh
            idle_kwh = [first_kwh − what is stored now]⁺ / efficiency
            objective −= owed_price · (missing / efficiency − idle_kwh)
            objective += 10 · tie · Σ_t soc[t]

        The last line charges early and at full power where that does no harm. Rounding would drop
        a plan to charge just the little that is missing.
        """
        model, program, units = self._model, self._model.program, self._units
        first_kwh = units.first_charge * units.kwh
        missing = program.variables(len(units), 0.0, first_kwh)
        program.require(len(units), [(missing, 1), (soc[-1], 1)], lower=first_kwh)
        program.reward(missing, -model.owed_price / units.efficiency)
        program.reward(soc, 10 * model.tie)
        idle_kwh = units.owed_kwh(hour_of(model.problem, model.state)).sum()  # it keeps its charge
        program.offset += model.owed_price * float(idle_kwh)

    def one_way_at_a_time(self, soc: Array) -> None:
        """A battery discharges fully until it is empty, charges fully until it is full, or idles.

            headroom[t] + soc[t] = units.kwh
            discharging[t] + charging[t] ≤ 1

        `all_or_nothing` ties each of these binaries to its power.
        """
        program, kwh = self._model.program, self._units.kwh
        headroom = program.variables(soc.shape, 0.0, kwh)
        program.require(soc.shape, [(headroom, 1), (soc, 1)], kwh, kwh)
        discharging = all_or_nothing(program, self._discharge, self._most_discharge, soc, kwh)
        charging = all_or_nothing(program, self._charge, self._most_charge, headroom, kwh)
        program.require(soc.shape, [(discharging, 1), (charging, 1)], upper=1.0)

    def choose(self, values: Array, hour: int, state: State, round_up_from: float) -> Array:
        """Both ways are rounded toward less load on the grid:

            discharge if net_kw > round_up_from · can_give
            charge if −net_kw > (1 − round_up_from) · can_take

        `net_kw` is the planned discharge − charge. `can_give` and `can_take` are the most of each
        that its bound and the energy stored in `state` allow.
        """
        units, filled = self._units, self._model.problem.named(state.part_state)["charge"][0]
        net_kw = read(values, self._discharge[hour]) - read(values, self._charge[hour])
        can_give = np.minimum(self._most_discharge[hour], filled * units.kwh * units.efficiency)
        can_take = np.minimum(self._most_charge[hour], (1 - filled) * units.kwh / units.efficiency)
        discharges = net_kw > round_up_from * can_give
        charges = -net_kw > (1 - round_up_from) * can_take
        return np.asarray(DISCHARGE * discharges + CHARGE * charges)
