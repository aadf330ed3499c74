"""Each unit's own share of the reward: a difference reward, to the first order.

    reward[t, u] = marginal_value[t, load of u] · kW that u took off that load − u's own costs

The marginal value is what a kW less would have saved in lost load, penalties and the risk of
failures, in that hour and through the oil's heat in the later ones that are given. It is taken with
half of all units' relief in place, where it is about its mean over the whole of that relief.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import Detail
from lsoc_env.engine.transition import Undone
from lsoc_env.model import generators, solar, vehicles
from lsoc_env.model.added import AddedResource
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.draws import draw_episodes
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State, hour_of, initial_state
from lsoc_env.valuation.currents import for_customers
from lsoc_env.valuation.failures import priced_failures
from lsoc_env.valuation.played_values import PlayedHour, PlayedValues, Solved
from lsoc_env.valuation.prices import usd_by_tally
from lsoc_env.valuation.scenarios import Trajectories

TYPICAL_STARTS = 4  # over which the cost of a failure is averaged


class Credit(NamedTuple):
    """Arrays (envs, hours, ...), in the reward's unit."""

    unit_rewards: Array  # (entries of an action,)
    site_rewards: Array  # (sites,) what a generator of the mean size would earn by running there


class _Deeds(NamedTuple):
    """What the units did in an hour. Arrays (envs, entries of an action)."""

    relief_kw: Array  # taken off the load; negative for rebound and charging
    load: Array  # at which it did so
    cost: Array


class UnitCredit:
    """For a batch of `batch` envs of one Problem.

    Attributes:
        scale: A `Credit` (entries,), (sites,) with each unit's kW times the mean price of shedding.
    """

    def __init__(self, problem: Problem, batch: int) -> None:
        self._problem, self._values = problem, PlayedValues(problem, batch)
        self._engine, self._valuation = self._values.engine, self._values.valuation
        self._env = np.arange(batch)[:, None]
        self._oil: Array | None = None  # as the hours that `_solve` has seen leave it
        self._failure_costs = _typical_failure_costs(problem)
        peak_kw = problem.demand.forecast_kva.max((0, 1)) * problem.grid.loads.power_factor
        kw = [peak_kw[problem.contracts.load], *(resource.kw for resource in problem.resources)]
        kw[1:] = [np.where(size > 0, size, 1) for size in kw[1:]]  # such as a crew's
        fleet, price = problem.generators, max(np.abs(self._valuation.prices.shed).mean(), 1e-9)
        site_kw = np.full(len(fleet.load), fleet.kw.mean()) if fleet else np.zeros(0)
        self.scale = Credit(price * np.concatenate(kw).clip(min=1e-6), price * site_kw)

    def __reduce__(self) -> tuple[Any, ...]:
        return UnitCredit, (self._problem, self._engine.batch)

    def of(self, hours: Sequence[PlayedHour]) -> Credit:
        """Play these consecutive hours again, and value what each unit did."""
        problem, valuation = self._problem, self._valuation
        self._oil = problem.named(hours[0].state.part_state).get("oil")
        with one_blas_thread:
            records, deeds, halfway = zip(*map(self._replay, hours), strict=True)
            marginal_value = self._values.along(records, halfway, self._failure_costs)
        relief_kw, load, cost = (np.stack(part, 1) for part in zip(*deeds, strict=True))
        value = np.take_along_axis(marginal_value.real, problem.controlled.searchsorted(load), 2)
        value[..., : len(problem.contracts)] = for_customers(problem, marginal_value)
        site_rewards = value[..., :0]
        if fleet := problem.generators:
            sites = problem.controlled.searchsorted(fleet.load)
            demand_kw = np.stack([record.demand_kw[:, sites] for record in records], 1)
            usable_kw = demand_kw.clip(0, fleet.kw.mean())
            site_rewards = (marginal_value.real[..., sites] - valuation.prices.fuel) * usable_kw
        return Credit(value * relief_kw - cost, site_rewards)

    def _replay(self, hour: PlayedHour) -> tuple[Trajectories, _Deeds, Solved]:
        problem, (after, outcome) = self._problem, self._values.replay(hour)
        detail, curtailable = outcome.detail, problem.contracts.load
        shed_kw = detail.shed_kw - detail.rebound_kw
        at = np.broadcast_to(curtailable, shed_kw.shape)
        deeds = [_Deeds(shed_kw, at, self._valuation.prices.shed * detail.shed_kw)]
        relief_kw = np.zeros(detail.demand_kw.shape)
        relief_kw[:, curtailable] = shed_kw
        choices = hour.action * ~outcome.rejected
        for units in problem.resources:
            choice = choices[:, problem.action_slices[units.kind]]
            deeds.append(self._deeds(units, choice, hour.state, detail))
            # Vehicles and solar act unbidden too, so what they do is no relief.
            if units is not problem.vehicles and units is not problem.solar:
                np.add.at(relief_kw, (self._env, deeds[-1].load), deeds[-1].relief_kw)
        found = _Deeds(*map(np.hstack, zip(*deeds, strict=True)))
        return (
            Trajectories.of_hour(problem, hour.state, hour.draws, outcome),
            found._replace(cost=found.cost + self._end_charge(after)),
            self._solve(hour, Undone(relief_kw / 2, shed_kw / 2)),
        )

    def _solve(self, hour: PlayedHour, undone: Undone) -> Solved:
        """The flows without some relief, and with the oil as such hours have left it."""
        problem, state = self._problem, hour.state._replace(part_state=hour.state.part_state.copy())
        if self._oil is not None:
            problem.named(state.part_state)["oil"][:] = self._oil
        after, outcome = self._values.replay(hour._replace(state=state), undone)
        self._oil = problem.named(after.part_state).get("oil")
        return self._values.solved(hour, after, outcome, outcome.detail.cut_kw)

    def _end_charge(self, after: State) -> Array:
        """(envs, entries) for what each unit leaves owed, if the episode has ended."""
        problem = self._problem
        owed_kwh = np.zeros((len(after.hour), len(problem.n_choices)))
        if problem.end_charge and after.hour[0] == problem.hours:
            owing = problem.rebound, *problem.resources
            for part, entries in zip(owing, problem.action_slices.values(), strict=True):
                if part:
                    owed_kwh[:, entries] = part.owed_kwh(hour_of(problem, after))
        return self._valuation.prices.owed * owed_kwh

    def _deeds(self, units: CoreResource, choice: Array, state: State, detail: Detail) -> _Deeds:
        """Built-in units of one kind at one load share its change, in proportion to their kW."""
        problem, prices, env = self._problem, self._valuation.prices, self._env
        was, load = problem.named(state.part_state), np.broadcast_to(units.unit_load, choice.shape)
        if isinstance(units, AddedResource):
            usd, by_unit = usd_by_tally(problem), detail.by_unit
            cost = sum((usd[name] * by_unit[name] for name in units.tallies), 0.0 * choice)
            at = np.where(load < 0, problem.controlled[0], load)  # one at no load adds no kW
            return _Deeds(-by_unit[f"{units.kind} kW"], at, cost)
        if units is problem.generators:
            load, share = units.load[was["generator_site"].astype(int)], choice == generators.RUN
        else:
            share = {
                "vehicles": choice == vehicles.AS_USUAL,
                "solar": 1 - choice / solar.OFF,
                "batteries": choice > 0,
            }[units.kind]
        kw, at_load = share * units.kw, np.zeros(detail.demand_kw.shape)
        np.add.at(at_load, (env, load), kw)
        relief_kw = -detail.added_kw[units.kind][env, load] * kw / at_load[env, load].clip(1e-9)

        cost = np.zeros(choice.shape)
        if units is problem.vehicles:
            usual_kw = np.minimum(was["owed_kwh"], units.kw) * detail.served[env, load]
            cost = prices.put_off * usual_kw * (choice == vehicles.PUT_OFF)
        elif units is problem.batteries:
            cost = prices.discharged * relief_kw.clip(min=0)
        elif units is problem.generators:
            cost = prices.fuel * relief_kw + prices.trip * (choice >= generators.FIRST_SITE)
        return _Deeds(relief_kw, load, cost)


def _typical_failure_costs(problem: Problem) -> Array:
    """(feeders,) the mean over a few starts, which are the same in every run."""
    n_feeders = len(problem.grid.feeders.name)
    if problem.failures_are_fixed:
        return np.zeros(n_feeders)
    draws = draw_episodes(problem, [np.random.default_rng(0)] * TYPICAL_STARTS)
    engine, starts = Engine(problem, n_feeders + 1), initial_state(problem, draws[:, 0])
    costs = [priced_failures(engine, starts.take([at]), 1.0) for at in range(TYPICAL_STARTS)]
    return np.asarray(np.mean(costs, 0))
