"""Vehicles' charging in a look-ahead."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.state import State
from lsoc_env.model.vehicles import PUT_OFF, Vehicles
from policies.event.constraints.formulation import Formulation, before, read
from policies.event.constraints.switching import all_or_nothing


class VehicleCharging:
    """Arrays are (hours, hubs). As hour t begins, a hub is owed the energy

        owed[t] = arriving[t] + carried[t]

    `arriving` is the day's energy in the hour of arrival, and at t = 0 what is owed now. The
    variable `carried` is what the hour before left uncharged, unless the vehicles left with it.
    """

    def __init__(self, model: Formulation, hubs: Vehicles) -> None:
        self._model, self._hubs, state = model, hubs, model.state
        since_arrival = hubs.since[state.day[0], state.hour[0] :][: model.hours]
        self._later_hours = hubs.stay - since_arrival - 1  # of the stay, after this one
        self._departs = self._later_hours == 0
        self._most_kw = hubs.kw * model.served(hubs.load)
        self._arriving = np.where(since_arrival == 0, hubs.kwh, 0.0)
        self._arriving[0] = model.part_state["owed_kwh"][0]
        self._most_owed, most_left = self._most_energy()
        left = self.charged_by_departure(most_left)
        if model.integer:
            all_or_nothing(model.program, self._kw, self._most_kw, left, self._most_owed)
        self.cost_of_waiting()
        if model.owed_price:
            self.end_charge(left[-1], most_left[-1])

    def _most_energy(self) -> tuple[Array, Array]:
        """The most that can be owed as each hour begins, and the most that it can leave.

        No more can wait than the later hours can charge, except what this hour cannot charge:

            most_owed[t] = arriving[t] + most_left[t − 1]       or arriving[t] after a departure
            most_left[t] = max(min(most_owed[t], hubs.kw · [later_hours[t]]⁺),
                               most_owed[t] − most_kw[t])
        """
        most_owed, most_left = np.zeros((2, *self._arriving.shape))
        most_carried = np.zeros(len(self._hubs))
        for t, later_hours in enumerate(self._later_hours):
            most_owed[t] = most_carried + self._arriving[t]
            can_wait = np.minimum(most_owed[t], self._hubs.kw * later_hours.clip(min=0))
            most_left[t] = np.maximum(can_wait, most_owed[t] - self._most_kw[t])
            most_carried = most_left[t] * ~self._departs[t]
        return most_owed, most_left

    def charged_by_departure(self, most_left: Array) -> Array:
        """What is owed is charged or `left`, and what is left at departure is lost. Returns `left`.

            kw[t] + left[t] = arriving[t] + carried[t]
            0 ≤ kw[t] ≤ most_kw[t],     0 ≤ left[t] ≤ most_left[t]
            net load[t] += kw[t]
            objective −= prices.cut_off · departs[t] · (left[t] − idle_left[t]) + tie · left[t]

        `most_kw` is the hub's power, or 0 without supply. `idle_left` is what the hour leaves in
        `idle`, where the hub charges all that it can.
        """
        model, program, loads = self._model, self._model.program, self._hubs.load
        present, departs = self._most_owed > 0, self._departs
        self._kw = kw = program.variables_at(present, 0.0, self._most_kw)
        left = program.variables_at(present, 0.0, most_left)
        self._carried = before(np.where(departs, -1, left))

        balance = [(kw, 1), (left, 1), (self._carried, -1)]
        program.require(present, balance, self._arriving, self._arriving)

        model.add_load(loads, kw, 1.0)
        model.widen_bounds(loads, 0, np.minimum(self._most_kw, self._most_owed))

        idle_left = (model.part_state["owed_kwh"] - self._most_kw).clip(min=0)
        program.reward(left, -model.prices.cut_off * departs - model.tie)
        program.offset += model.prices.cut_off * float((idle_left * departs).sum())
        return left

    def cost_of_waiting(self) -> None:
        """Each hour pays prices.put_off for put_off = min(most_kw, owed) − kw.

        The minimum is concave in `owed`. The relaxation takes its chord, which lies under it:

            put_off + kw ≥ share · owed,        share = min(1, most_kw / most_owed)     by_energy

        The integer program takes it exactly, with the binary `power_binds`:

            put_off + kw ≥ owed − most_owed · power_binds                               by_energy
            put_off + kw ≥ most_kw · power_binds                                        by_power
        """
        model, program = self._model, self._model.program
        kw, most_kw, most_owed = self._kw, self._most_kw, self._most_owed
        can_charge = (kw >= 0) & (most_kw > 0)
        put_off = program.variables_at(can_charge, 0.0, most_kw)
        program.reward(put_off, -model.prices.put_off)

        share = 1.0 if model.integer else (most_kw / most_owed.clip(min=1e-9)).clip(max=1)
        by_energy = [(put_off, 1), (kw, 1), (self._carried, -share)]
        rows = program.require(can_charge, by_energy, lower=share * self._arriving)
        if model.integer:
            power_binds = program.variables_at(can_charge, 0.0, 1.0, integer=True)
            program.add(rows, power_binds, most_owed)
            by_power = [(put_off, 1), (kw, 1), (power_binds, -most_kw)]
            program.require(can_charge, by_power, lower=0.0)

    def end_charge(self, last_left: Array, most_left: Array) -> None:
        """A hub whose vehicles stay on pays for what it leaves beyond the `usual` energy.

            usual = [hubs.kwh − hubs.kw · the hours from its last arrival to T]⁺
            late ≥ left[T − 1] − usual,     0 ≤ late ≤ most_left − usual
            objective −= owed_price · (late − [idle_left[T − 1] − usual]⁺)

        `usual` is what it would owe at T had it charged in full since the arrival. `most_left` is
        that of the last hour, and a hub with most_left ≤ usual has no term.
        """
        model, program, hubs = self._model, self._model.program, self._hubs
        usual = (hubs.kwh - hubs.kw * hubs.since[model.state.day[0], -1]).clip(min=0)
        can_be_late = ~self._departs[-1] & (most_left > usual)
        late = program.variables_at(can_be_late, 0.0, most_left - usual)
        program.require(can_be_late, [(late, 1), (last_left, -1)], lower=-usual)

        idle_late = (model.part_state["owed_kwh"][-1] - self._most_kw[-1] - usual).clip(min=0)
        program.reward(late, -model.owed_price)
        program.offset += model.owed_price * float(idle_late @ can_be_late)

    def choose(self, values: Array, hour: int, state: State, round_up_from: float) -> Array:
        """A hub waits if its plan puts off more than the share `round_up_from` of its charging.

        kw[hour] < (1 − round_up_from) · usual_kw,      usual_kw = min(most_kw[hour], owed now)
        """
        owed = self._model.problem.named(state.part_state)["owed_kwh"][0]
        usual_kw = np.minimum(self._most_kw[hour], owed)
        waits = read(values, self._kw[hour]) < (1 - round_up_from) * usual_kw
        return np.asarray(PUT_OFF * waits)
