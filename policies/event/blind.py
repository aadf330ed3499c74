"""Two blind baselines, which show what is gained without looking at the grid's condition.

They use `lsoc_env` through documented names alone, as any other policy can.
"""

import numpy as np

from lsoc_env import Problem, action_masks
from policies.choices import (
    CHARGE,
    DISCHARGE,
    FIRST_SITE,
    PUT_OFF,
    RUN,
    first_allowed,
    known_entries,
    with_idle,
)
from policies.options import RandomOptions, ScheduleOptions
from policies.policy import Array, Batched, Observations, ReadsState


class SparseRandom(Batched, ReadsState):
    """Each hour, each entry asks with probability `rate` for a uniform choice other than 0."""

    def __init__(self, problem: Problem, options: RandomOptions) -> None:
        self._problem, self._options = problem, options

    def act_batch(self, observations: Observations) -> Array:
        """An env's random numbers follow from the seed and from whole numbers that it shows.

        So episodes differ, and no batch, worker or rounding can change an episode's actions.
        """
        masks = action_masks(self._problem, observations)
        n_choices, wanted = self._problem.n_choices[known_entries(self._problem)], []
        shown = np.hstack([observations[key] for key in ("hour", "day", "feeders_out")])
        for words in shown.astype(np.int64).tolist():
            rng = np.random.default_rng([self._options.seed, *words])
            acts = (rng.random(len(n_choices)) < self._options.rate) & (n_choices > 1)
            wanted.append(acts * rng.integers(1, n_choices.clip(min=2)))
        return first_allowed(self._problem, masks, with_idle(self._problem, np.array(wanted)))


class Schedule(Batched, ReadsState):
    """Every day, each kind of resource acts within its own hours of the local clock."""

    def __init__(self, problem: Problem, options: ScheduleOptions) -> None:
        self._problem, self._options = problem, options

    def act_batch(self, observations: Observations) -> Array:
        problem, options = self._problem, self._options
        masks = action_masks(problem, observations)
        hour, day = (observations[key].astype(np.int64) for key in ("hour", "day"))
        clock, contracts = problem.clock[day, hour], problem.contracts
        in_time = hour + contracts.notice_hours < problem.hours
        curtails = in_time & _within(clock + contracts.notice_hours, options.curtail)
        by_kind = {
            "contracts": curtails * np.minimum(options.level, contracts.n_levels - 1),
            "vehicles": _within(clock, options.put_off) * PUT_OFF,
            "batteries": np.where(
                _within(clock, options.discharge),
                DISCHARGE,
                _within(clock, options.charge) * CHARGE,
            ),
        }
        if problem.generators:  # they drive to evenly spaced sites in the first hour, and stay
            units, sites = len(problem.generators.kw), len(problem.generators.load)
            goes = FIRST_SITE + np.arange(units) * sites // units
            runs = _within(clock, options.run) * RUN
            by_kind["generators"] = np.where((hour == 0) & (options.run[1] > 0), goes, runs)
        wanted = np.zeros((len(hour), len(problem.n_choices)), np.int64)
        for kind, entries in problem.action_slices.items():
            wanted[:, entries] = by_kind.get(kind, 0)
        return first_allowed(problem, masks, wanted)


def _within(clock: Array, period: tuple[int, int]) -> Array:
    """A period is its first hour and its length, and may run past midnight."""
    first, hours = period
    return np.asarray((clock - first) % 24 < hours)
