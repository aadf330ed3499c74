"""Mobile generators in a look-ahead. Those of one size are counted together."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.generators import DEPOT, FIRST_SITE, RUN, Generators
from lsoc_env.model.state import State
from policies.event.constraints.formulation import Formulation, before, read


def promising_sites(model: Formulation, units: Generators, marginal_value: Array) -> Array:
    """A mask of the sites of most gain, one for each generator, if the gain exceeds a trip's price.

    most_kw[t] = min(the largest generator's kW, [idle net load[t]]⁺)
    gain = Σ_t≥travel_hours [marginal_value[t] − prices.fuel]⁺ · most_kw[t]
           + terminal.site · mean_t most_kw[t]
    """
    at = model.at(units.load)
    most_kw = np.minimum(units.kw.max(), model.idle.net_load_kw[:, at].clip(min=0))
    hourly = (marginal_value[:, at] - model.prices.fuel).clip(min=0) * most_kw
    gain = hourly[units.travel_hours :].sum(0) + model.terminal.site * most_kw.mean(0)
    rank = (-gain).argsort(kind="stable").argsort()
    return np.asarray((gain > model.prices.trip) & (rank < len(units)))


class GeneratorFleet:
    """Variables count generators, in arrays (hours + 1, sizes, places), indexed [t, s, p].

    The places are the sites in play, and then the depot. A site is in play if it is in the mask
    `is_goal`, or if a generator is there or on its way. Only goals can be driven to.
    """

    def __init__(self, model: Formulation, units: Generators, is_goal: Array) -> None:
        self._model, self._units = model, units
        site = model.part_state["generator_site"][0].astype(int)
        self._sites = np.union1d(np.flatnonzero(is_goal), site[site != DEPOT])
        self._kw, self._size = np.unique(units.kw, return_inverse=True)
        self._count = np.bincount(self._size)[:, None]  # of each size; it bounds the variables
        parked, reachable = self.travel(site, is_goal[self._sites])
        self.run_where_parked(parked[:-1, :, :-1], reachable[:-1, :, :-1])
        self.terminal_value(parked[-1, :, :-1])

    def _place(self, site: Array) -> Array:
        return np.where(site == DEPOT, len(self._sites), np.searchsorted(self._sites, site))

    def travel(self, site: Array, is_goal: Array) -> tuple[Array, Array]:
        """In hour t generators stay `parked` at a place, are `leaving` it, or are `sent` to it.

            parked[t] + leaving[t] = parked[t − 1] + sent[t − travel_hours] + known[t]
            Σ_p sent[t, s, p] = Σ_p leaving[t, s, p]
            objective −= (prices.trip + tie) · sent

        `known` counts those that are at the place now (t = 0), or whose present trip ends there at
        t; at T if it ends later. New trips need t + travel_hours < T: one that ended only with the
        look-ahead would be put off from hour to hour.

        Returns `parked`, and the mask `reachable` of where those variables exist.
        """
        model, program, count = self._model, self._model.program, self._count
        travel_hours = self._units.travel_hours
        known = np.zeros((model.hours + 1, len(self._kw), len(self._sites) + 1))
        arrival = model.part_state["travel_left"][0].astype(int).clip(max=model.hours)
        np.add.at(known, (arrival, self._size, self._place(site)), 1)

        in_time = np.arange(model.hours + 1)[:, None, None] + travel_hours < model.hours
        can_be_sent = np.broadcast_to(in_time & np.append(is_goal, False), known.shape)
        self._sent = sent = program.variables_at(can_be_sent, 0.0, count, integer=True)
        arriving = before(sent, travel_hours)
        reachable = (known + (arriving >= 0)).cumsum(0) > 0
        can_leave = reachable & in_time & is_goal.any()
        self._leaving = leaving = program.variables_at(can_leave, 0.0, count, integer=True)
        parked = program.variables_at(reachable, 0.0, count)

        at_each_place = [(parked, 1), (leaving, 1), (before(parked), -1), (arriving, -1)]
        program.require(reachable, at_each_place, known, known)
        program.require(can_be_sent.any(2, keepdims=True), [(sent, 1), (leaving, -1)], 0.0, 0.0)

        program.reward(sent, -model.prices.trip - model.tie)
        return parked, reachable

    def run_where_parked(self, parked: Array, reachable: Array) -> None:
        """Each generator that is `running` gives most_kw = min(its kW, the most its load can take).

        running[t, s, p] ≤ parked[t, s, p]
        net load[t, p] −= Σ_s most_kw[t, s, p] · running[t, s, p]
        objective −= (prices.fuel + tie) · most_kw · running
        """
        model, program, loads = self._model, self._model.program, self._units.load[self._sites]
        most_kw = model.most_output_kw(loads, self._kw[:, None, None]).swapaxes(0, 1) * reachable
        self._running = running = program.variables_at(most_kw > 0, 0.0, self._count, integer=True)
        program.require(most_kw > 0, [(running, 1), (parked, -1)], upper=0.0)

        model.add_load(loads, running.swapaxes(0, 1), -most_kw.swapaxes(0, 1))
        model.widen_bounds(loads, -(most_kw * self._count).sum(1), 0)
        program.reward(running, -(model.prices.fuel + model.tie) * most_kw)

    def terminal_value(self, parked: Array) -> None:
        """The kW `parked` (sizes, sites) at T have a value, as far as the site's load takes them.

        usable_kw ≤ Σ_s min(kw[s], demand_kw) · parked[s]
        0 ≤ usable_kw ≤ demand_kw,      where demand_kw = mean_t [idle.demand_kw[t]]⁺
        objective += terminal.site · usable_kw
        """
        model, program = self._model, self._model.program
        value, at = model.terminal.site[self._sites], model.at(self._units.load[self._sites])
        demand_kw = model.idle.demand_kw[:, at].clip(min=0).mean(0)
        usable_kw = program.variables_at(value > 0, 0.0, demand_kw)
        only_if_parked = [(usable_kw, 1), (parked, -np.minimum(self._kw[:, None], demand_kw))]
        program.require(value > 0, only_if_parked, upper=0.0)
        program.reward(usable_kw, value)

    def choose(self, values: Array, hour: int, state: State, round_up_from: float) -> Array:
        """Share the planned counts out among the generators that are not on the road.

        Of those of one size at one place p, the first leave and the last run. For a generator with
        `ahead` of them before it and `behind` after it:

            it runs if running[p] − behind > round_up_from
            it may leave if leaving[p] − ahead > round_up_from / 2

        The trips of `_goals` go, in their order, to the generators of largest leaving[p] − ahead. A
        trip replaces running. It is dropped if its generator may not leave, or is at the goal
        already. Leaving has the lower threshold because the trip has been rounded already, and a
        relaxed plan may draw its generator in shares from several places.
        """
        part_state = self._model.problem.named(state.part_state)
        place = self._place(part_state["generator_site"][0].astype(int))
        action = np.zeros(len(place), np.int64)
        for size in range(len(self._kw)):
            units = np.flatnonzero((self._size == size) & (part_state["travel_left"][0] == 0))
            at = place[units]
            ahead = np.tril(at[:, None] == at, -1).sum(1)  # how many at its place come before it
            behind = np.bincount(at)[at] - 1 - ahead
            running = np.append(read(values, self._running[hour, size]), 0)[at]  # 0 at the depot
            action[units] = RUN * (running - behind > round_up_from)

            leaving = read(values, self._leaving[hour, size])[at] - ahead
            goals = _goals(read(values, self._sent[hour, size]), round_up_from)
            for unit, goal in zip(np.argsort(-leaving, kind="stable"), goals, strict=False):
                if leaving[unit] > round_up_from / 2 and goal != at[unit]:
                    action[units[unit]] = FIRST_SITE + self._sites[goal]
        return action


def _goals(sent: Array, round_up_from: float) -> Array:
    """The goal of each trip, from the planned counts `sent` (places,); the largest count first.

    trips to p = ⌊sent[p] + 1 − round_up_from⌋
    """
    goals = np.repeat(np.arange(len(sent)), (sent + 1 - round_up_from).astype(int))
    return goals[np.argsort(-sent[goals], kind="stable")]
