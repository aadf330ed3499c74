"""What acting would have gained each unit over not acting, in every state that it could be in.

Each unit takes the episode's marginal values as given prices. Its own state is small, so dynamic
programming gives its return from each state, if it goes on to act as the network would have. The
network saw no future, so neither does that continuation.

Arrays lead with (hours, ...), for any number of episodes and units. Values are in dollars for a kW.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from policies.policy import Array

SITE_DISCOUNT = 0.92  # for each hour, as a generator can move on


class ContractTerms(NamedTuple):
    notice: int  # hours
    dwell: int  # for which any new level holds, 0 too
    rebound_share: float
    rebound_pace: float
    payment: float  # for a kWh
    owed: float  # for a kWh of rebound that is due at the end


def contract_advantages(
    of_less: Array, of_more: Array, shed: Array, starts: Array, goes_on: Array, terms: ContractTerms
) -> tuple[Array, Array]:
    """Of starting over waiting, and of going on over stopping: (hours, budget left, ...) each.

    `of_less` and `of_more` (hours, ...) are the marginal values of a kW that is shed and of a kW of
    rebound, and `shed` is what curtailing would shed. The masks `starts` and `goes_on` (hours,
    budget left, ...) are the policy.

    A contract that is free to change is `idle` or `busy`. Its return is linear in the rebound that
    is due: value − due · rebound price. Both are carried back, on the first axis. With g and d the
    gain and the rebound of the hour that a notice at t is for, each notice maps them as

        curtail:  value ← g + value − d · rebound price,   and an hour of budget is spent
        rest:     rebound price ← pace · of_more + (1 − pace) · rebound price

    A start curtails and a stop rests for `dwell` hours. A busy contract is taken to have the
    rebound of one dwell period due, and an idle one none.
    """
    hours, dwell = len(shed) - terms.notice, terms.dwell
    of_less, of_more, shed = (part[terms.notice :] for part in (of_less, of_more, shed))
    gain, rebound = shed * (of_less - terms.payment), terms.rebound_share * shed

    def curtail(t: int, later: Array) -> Array:
        now = np.roll(later, 1, axis=1)  # the row of no budget is never chosen
        if t < hours:
            now[0] += gain[t] - rebound[t] * now[1]
        return now

    def rest(t: int, later: Array) -> Array:
        now = later.copy()
        if t < hours:
            now[1] += terms.rebound_pace * (of_more[t] - now[1])
        return now

    end = np.zeros((2, *starts.shape[1:]), np.float32)
    end[1] = terms.owed
    idle, busy = (dict.fromkeys(range(hours, hours + dwell), end) for _ in range(2))
    budget = np.arange(starts.shape[1]).reshape(-1, *[1] * (starts.ndim - 2))
    of_starting, of_going_on = np.zeros((2, *starts.shape), np.float32)
    for t in reversed(range(hours)):
        start, stop = busy.pop(t + dwell), idle.pop(t + dwell)
        wait, go_on = rest(t, idle.get(t + 1, stop)), curtail(t, busy.get(t + 1, start))
        for held in reversed(range(t, t + dwell)):
            start, stop = curtail(held, start), rest(held, stop)
        due = dwell * rebound[t]
        of_starting[t] = (start[0] - wait[0]) * (budget >= dwell)
        of_going_on[t] = (go_on[0] - stop[0] - due * (go_on[1] - stop[1])) * (budget >= 1)
        idle[t] = np.where(starts[t] & (budget >= dwell), start, wait)
        busy[t] = np.where(goes_on[t] & (budget >= 1), go_on, stop)
    return of_starting, of_going_on


def battery_advantages(
    per_discharge: Array, per_charge: Array, discharges: Array, charges: Array, per_missing: float
) -> tuple[Array, Array]:
    """Of discharging, and of charging, over resting: (hours, steps, ...) each.

    The state of charge has steps + 1 levels, and an hour moves it by one. `per_discharge` and
    `per_charge` (hours, ...) are what such an hour earns and costs, and `per_missing` is what each
    missing level costs at the end. The policy is the masks `discharges`, for the levels from 1 up,
    and `charges`, for those below the top. Where both are set, it discharges.
    """
    steps = discharges.shape[1]
    value = np.zeros((steps + 1, *discharges.shape[2:]), np.float32)
    value.T[:] = -per_missing * np.arange(steps, -1, -1)
    of_discharging, of_charging = np.zeros((2, *discharges.shape), np.float32)
    for t in reversed(range(len(discharges))):
        level_value = np.diff(value, axis=0)
        of_discharging[t] = per_discharge[t] - level_value
        of_charging[t] = level_value - per_charge[t]
        gain = np.zeros_like(value)
        gain[:-1] = charges[t] * of_charging[t]
        gain[1:] = np.where(discharges[t], of_discharging[t], gain[1:])
        value += gain
    return of_discharging, of_charging


def site_values(gain: Array, travel_hours: int) -> tuple[Array, Array]:
    """What a generator at a site earns during a trip's hours, and after them: (hours, ...) each.

    during[t] + after[t] = Σ_k SITE_DISCOUNT^k · gain[t + k],    with k ≥ travel_hours in `after`
    """
    to_come = lfilter([1], [1, -SITE_DISCOUNT], gain[::-1], axis=0)[::-1]
    after = np.zeros_like(to_come)
    after[:-travel_hours] = SITE_DISCOUNT**travel_hours * to_come[travel_hours:]
    return (to_come - after).clip(min=0), after
