"""From a batch of played episodes to what each output of the network should learn."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lsoc_env import InputError, Problem
from policies.learned.hindsight import advantages, network
from policies.learned.hindsight.features import DEPOT, REPAIR_HOURS, REPAIR_SPREAD, Features
from policies.learned.hindsight.policy import DISCHARGE, RUN
from policies.policy import Array

# Demand is varied by this share, which is about half of what one unit does to the loadings near it.
OWN_EFFECT = 0.03
# What a further feeder out costs in an hour: a fixed part, and one for each unit of `info["cost"]`.
# Both are in hours of a median transformer's rating, at the price of lost load.
OUTAGE_FIXED, OUTAGE_PER_OVERLOAD = 0.7, 0.35
LATER_HOURS = 6  # about so much later, vehicles take the energy that was put off


class Played(NamedTuple):
    """Arrays (hours, episodes, ...). Those by load are for the controlled loads."""

    seen: dict[str, Array]  # some of the observations' keys
    outputs: Array  # of the network, by load
    served: Array  # by load
    net_load_kw: Array  # by load, had the action been 0
    actions: Array


class Prices(NamedTuple):
    """Marginal values (hours, episodes, loads), with demand lower and higher by OWN_EFFECT."""

    lower: Array
    higher: Array

    def at(self, loads: Array) -> "Prices":
        return Prices(self.lower[..., loads], self.higher[..., loads])

    def of_less(self, is_relieving: Array) -> Array:
        """Of a unit's relief, halfway between giving it and not, with all others as they acted."""
        return np.where(is_relieving, self.higher, self.lower)

    @property
    def of_more(self) -> Array:
        """Of rebound and of charging, which are smaller."""
        return np.asarray((self.lower + self.higher) / 2)


def require_event(problem: Problem) -> None:
    contracts = problem.contracts
    if not (problem.dollars and problem.weather and problem.budget and problem.rebound):
        raise InputError("hindsight: trains on tasks with dollars, weather, budget and rebound")
    if np.ptp(contracts.notice_hours) or np.ptp(contracts.dwell_hours):
        raise InputError("hindsight: trains on contracts with one notice time and one dwell time")


def failure_costs(problem: Problem, overload: Array) -> Array:
    """(hours, episodes) what one more failure would cost, given the `overload` that followed.

    cost[t] = per_failure + Σ_k≥1 P(repair takes over k hours) · hourly[t + k]
    hourly  = (OUTAGE_FIXED + OUTAGE_PER_OVERLOAD · overload) · rating · price of lost load
    """
    assert problem.dollars and problem.transformers
    dollars, hour = problem.dollars.settings, np.arange(len(overload))
    hourly = OUTAGE_FIXED + OUTAGE_PER_OVERLOAD * overload
    hourly *= np.median(problem.transformers.rating_kw) * dollars.lost_per_kwh
    later = hour - hour[:, None]
    still_out = (later > 0) * ndtr(-np.log(later.clip(min=1) / REPAIR_HOURS) / REPAIR_SPREAD)
    return np.asarray(dollars.per_failure + still_out @ hourly)


def targets(features: Features, played: Played, of_demand: Prices, of_power: Prices) -> Array:
    """(hours, episodes, controlled loads, outputs).

    A logit's target is the advantage of acting, and a site's is its value, in dollars for a kW.
    Where no unit reads a logit, its target is 0, which has no weight in the loss.
    """
    problem, found = features.problem, np.zeros(played.outputs.shape, np.float32)
    kinds = {
        "contracts": (_contracts, of_demand, slice(network.START.start, network.GO_ON.stop)),
        "batteries": (_batteries, of_power, slice(network.DISCHARGE.start, network.CHARGE.stop)),
        "vehicles": (_vehicles, of_power, slice(network.PUT_OFF, network.PUT_OFF + 1)),
        "generators": (_generators, of_power, slice(network.RUN, network.SITE.stop)),
    }
    for kind in kinds.keys() & features.at:
        (target, prices, columns), at = kinds[kind], features.at[kind]
        actions = played.actions[..., problem.action_slices[kind]]
        outputs, served, net_load_kw = (by_load[:, :, at] for by_load in played[1:-1])
        at_units = Played(played.seen, outputs, served, net_load_kw, actions)
        found[:, :, at, columns] = target(problem, at_units, prices.at(at))
    return found


def _contracts(problem: Problem, played: Played, prices: Prices) -> Array:
    """The advantages at the knots, for each kW that a contract sheds at its forecast's peak."""
    assert problem.rebound and problem.dollars
    contracts, rebound, seen = problem.contracts, problem.rebound.settings, played.seen
    terms = advantages.ContractTerms(
        notice=int(contracts.notice_hours[0]),
        dwell=int(contracts.dwell_hours[0, 0]),
        rebound_share=rebound.share,
        rebound_pace=1 / rebound.hours,
        payment=problem.dollars.settings.payment_per_kwh,
        owed=_owed_price(problem),
    )
    forecast = problem.demand.forecast_kva[..., contracts.load]
    shape = (forecast / forecast.max((0, 1)).clip(min=1e-9))[_day_and_hour(seen)]
    budget = np.arange(network.START_KNOTS[-1] + 1)

    def acts(columns: slice, knots: Array) -> Array:
        logits = played.outputs[..., columns] @ network.between(knots, budget).T
        return np.moveaxis(logits > 0, -1, 1)

    start, go_on = advantages.contract_advantages(
        prices.of_less(seen["notified"][..., : len(contracts.load)] > 0),
        prices.of_more * played.served,
        shape * seen["demand_factor"] * played.served,
        acts(network.START, network.START_KNOTS),
        acts(network.GO_ON, network.GO_ON_KNOTS),
        terms,
    )
    at_knots = np.hstack([start[:, network.START_KNOTS], go_on[:, network.GO_ON_KNOTS]])
    return np.moveaxis(at_knots, 1, -1)


def _batteries(problem: Problem, played: Played, prices: Prices) -> Array:
    """Each is taken to hold CHARGE_STEPS hours of its power."""
    assert problem.batteries
    efficiency, wear = problem.batteries.efficiency, problem.batteries.usd_per_kwh
    found = advantages.battery_advantages(
        efficiency * (prices.of_less(played.actions == DISCHARGE) - wear),
        prices.of_more / efficiency,
        np.moveaxis(played.outputs[..., network.DISCHARGE] > 0, -1, 1),
        np.moveaxis(played.outputs[..., network.CHARGE] > 0, -1, 1),
        _owed_price(problem) / efficiency,
    )
    return np.moveaxis(np.hstack(found), 1, -1)


def _vehicles(problem: Problem, played: Played, prices: Prices) -> Array:
    """The marginal value now, less that LATER_HOURS on or at the departure, less the fee."""
    assert problem.vehicles
    hubs, (day, hour) = problem.vehicles, _day_and_hour(played.seen)
    can_wait = (hubs.stay - 1 - hubs.since[day, hour]).clip(0, LATER_HOURS)
    later = (hour[..., None] + can_wait).clip(max=problem.hours)
    price = np.pad(prices.of_more, [(0, 1), (0, 0), (0, 0)], constant_values=_owed_price(problem))
    saved = price[:-1] - np.take_along_axis(price, later, 0) - hubs.usd_per_kwh
    return np.asarray(saved * (can_wait > 0))[..., None]


def _generators(problem: Problem, played: Played, prices: Prices) -> Array:
    """At each site: the gain of running a generator of the mean size, and the site's values."""
    assert problem.generators
    fleet = problem.generators
    running_at = np.where(played.actions == RUN, played.seen["generator_site"], DEPOT)
    price = prices.of_less((running_at[..., None] == np.arange(len(fleet.load))).any(2))
    gain = (played.net_load_kw / fleet.kw.mean()).clip(0, 1) * (price - fleet.usd_per_kwh)
    return np.stack([gain, *advantages.site_values(gain.clip(min=0), fleet.travel_hours)], -1)


def _owed_price(problem: Problem) -> float:
    return problem.dollars.settings.owed_per_kwh if problem.dollars and problem.end_charge else 0.0


def _day_and_hour(seen: dict[str, Array]) -> tuple[Array, Array]:
    return seen["day"][..., 0].astype(int), seen["hour"][..., 0].astype(int)
