"""What lies past a look-ahead: the cost of a failure, and the worth of what is kept for later."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.model.failures import FAILS
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from policies.lookahead.parts.futures import expected_draws, play_idle
from policies.lookahead.parts.prices import Prices

LEAD_HOURS = 2  # the failure that is priced comes after this hour
SOON_HOURS = 3  # in which most rebound lands
BATTERY_HOURS = 8  # for which stored energy is kept; there is time to charge for later needs
SITE_HOURS, SITE_DISCOUNT = 24, 0.93  # a generator can move on, so later hours count less


def priced_failures(engine: Engine, state: State, caution: float) -> Array:
    """(feeders,) a failure's own price, and the share `caution` of what else it would cost."""
    own = Prices.of(engine.problem).failure
    return np.asarray(own + caution * (failure_costs(engine, state) - own).clip(min=0))


def failure_costs(engine: Engine, state: State) -> Array:
    """(feeders,) what a failure soon would cost until its repair, if nothing were done.

    That includes the failures that it makes likelier. The engine has an env for each feeder, and
    one more in which none fails.
    """
    problem, feeders = engine.problem, np.arange(engine.batch - 1)
    hours = problem.hours - state.hour.item()
    if repair := problem.repair:
        mean_hours = repair.settings.median_hours * np.exp(repair.settings.spread**2 / 2)
        hours = min(hours, LEAD_HOURS + 1 + round(mean_hours))
    draws = expected_draws(problem, hours, engine.batch)
    if repair:
        left = np.maximum(mean_hours - problem.named(state.held)["hours_out"][0], mean_hours / 3)
        due = state.out[0] & (np.arange(hours)[:, None] + 1 == left.round())
        np.copyto(draws["repair"], FAILS, where=due[:, None])
    draws["failure"][min(LEAD_HOURS, hours - 1), feeders, feeders] = FAILS
    played = play_idle(engine, state, draws)
    own = (played.reward[-1].sum() - played.reward[:-1].sum(1)).clip(min=0)
    chance = -np.expm1(-played.hazard.sum(1))
    return np.asarray(own + (chance[:-1] - chance[-1]).clip(min=0) @ own)


class Reserves(NamedTuple):
    """The worth of what a look-ahead leaves at its end."""

    budget: Array  # (curtailable, hours) of each further hour that is left, falling
    rebound: Array  # (curtailable,) the cost of a kWh that is due
    energy: Array  # (batteries, blocks) of a kWh to give, in each further hour's worth, falling
    site: Array  # (sites,) of a kW of generators there

    @staticmethod
    def none(problem: Problem) -> "Reserves":
        n_batteries = len(problem.batteries) if problem.batteries else 0
        n_sites = len(problem.generators.load) if problem.generators else 0
        nothing = np.zeros((len(problem.contracts), 1))
        return Reserves(nothing, nothing[:, 0], np.zeros((n_batteries, 1)), np.zeros(n_sites))

    @staticmethod
    def of(problem: Problem, prices: Prices, worth: Array, sheddable_kw: Array) -> "Reserves":
        """From samples (futures, hours, ...) of the hours after it.

        In each, a store is spent in its best hours, as a later decision could see them coming.
        """
        found, contracts = Reserves.none(problem), problem.contracts
        if not worth.shape[1]:
            return found

        def at(loads: Array, hours: int | None = None) -> Array:
            return worth[:, :hours, np.searchsorted(problem.controlled, loads)]

        own = at(contracts.load) * (sheddable_kw > 0)
        found = found._replace(rebound=own[:, :SOON_HOURS].mean((0, 1)))
        if problem.budget:
            dwell = round(float(contracts.dwell_hours[:, -1].mean()))
            gain = uniform_filter1d((own - prices.shed) * sheddable_kw, dwell, axis=1)
            found = found._replace(budget=_best_hours(gain, problem.budget.hours))
        if batteries := problem.batteries:
            gain = at(batteries.load, BATTERY_HOURS) - prices.discharged
            blocks = int(np.ceil((batteries.kwh / batteries.kw).max()))
            found = found._replace(energy=_best_hours(gain, min(blocks, BATTERY_HOURS)))
        if problem.generators:
            gain = (at(problem.generators.load, SITE_HOURS) - prices.fuel).clip(min=0).mean(0)
            found = found._replace(site=SITE_DISCOUNT ** np.arange(len(gain)) @ gain)
        return found


def _best_hours(gain: Array, count: int) -> Array:
    """(units, count): the mean over futures of the best hour's gain, the second best's, ..."""
    return np.asarray(-np.sort(-gain.clip(min=0), axis=1)[:, :count].mean(0).T)
