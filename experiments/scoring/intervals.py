"""How episodes were sampled, and the 95% intervals that follow. docs/scoring.md explains them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from experiments.scoring.statistics import NEGLIGIBLE_F
from experiments.scoring.strata import Strata
from lsoc_env.base.arrays import Array

RESAMPLES = 2000
TAIL_SHARE = 0.45
# Satterthwaite supposes normal strata. With heavy tails an interval fails where no outlier was
# drawn, and his degrees of freedom are then too many; where one was drawn they are too few.
FREEDOM_SHARE, LEAST_FREEDOM = 0.5, 3
# What an interval is about: the episodes of the pool alone; all episodes of the cities that were
# played; or all episodes of all cities of their kind.
POOL, THESE_CITIES, ALL_CITIES = "the pool", "these cities", "cities in general"
FEWEST_CITIES = 5  # fewer say nothing of use about cities in general


class Interval(NamedTuple):
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Design:
    """The sampling design of some episodes. Arrays are (episodes,) unless noted."""

    city: Array  # from 0
    weight: Array  # sums to 1
    populations: tuple[str, ...]  # for which intervals are given; the first is the main one
    stratum: Array | None = None  # None in a plain sample
    pool: Array | None = None  # (strata, cities) how many episodes the pool has of each

    @staticmethod
    def plain(city: Array) -> "Design":
        return Design(city, np.full(len(city), 1 / len(city)), _populations(city))

    @staticmethod
    def stratified(strata: Strata, pool_city: Array, sample: Array) -> "Design":
        """`pool_city` (pool,) is each episode's city, and `sample` the places that were drawn."""
        pool = np.zeros((len(strata.drawn), pool_city.max() + 1), np.int64)
        np.add.at(pool, (strata.stratum, pool_city), 1)
        populations, weight = _populations(pool_city), strata.weights(sample)
        return Design(pool_city[sample], weight, populations, strata.stratum[sample], pool)

    @property
    def estimable(self) -> tuple[str, ...]:
        """The populations whose intervals are not left blank."""
        cities = len(np.unique(self.city)) if self.pool is None else self.pool.shape[1]
        return tuple(
            one for one in self.populations if one != ALL_CITIES or cities >= FEWEST_CITIES
        )

    def mean(self, y: Array) -> Array:
        """Σ weight · y, for y (episodes, ...)."""
        return np.asarray(y.mean(0) if self.stratum is None else self.weight @ y)

    def ratio_terms(self, y: Array, x: Array) -> Array:
        """R + (y − R · x) / mean x, whose mean is R = mean y / mean x.

        By the delta method, the error of that mean is the error of R.
        """
        ratio = self.mean(y) / self.mean(x)
        return np.asarray(ratio + (y - ratio * x) / self.mean(x))

    def interval(self, y: Array, population: str | None = None) -> Interval:
        """For the population's mean of `y` (episodes,). For a paired one, give the differences."""
        population, mean = population or self.populations[0], float(self.mean(y))
        if len(y) < 2 or (population == ALL_CITIES and population not in self.estimable):
            return Interval(mean, math.nan, math.nan)
        if self.stratum is None or self.pool is None:
            below, above = _bootstrap_t(y)
            if population == ALL_CITIES:
                reach = _reach_over_cities(np.bincount(self.city, y) / np.bincount(self.city))
                below, above = max(below, reach), max(above, reach)
        else:
            strata = _Sample(y, self.stratum, self.pool.sum(1))
            below = above = strata.reach(with_pool_error=population != POOL)
            if population == ALL_CITIES:
                means = strata.city_means(self.city, self.pool)
                below = above = max(above, _reach_over_cities(means, strata.variances.sum()))
        return Interval(mean, mean - below, mean + above)


def _populations(city: Array) -> tuple[str, ...]:
    return (ALL_CITIES, THESE_CITIES) if city.any() else (THESE_CITIES,)


class _Sample:
    """A stratified sample of y. Stratum h has N_h of the pool's N episodes, and n_h were drawn.

    mean     = Σ W_h · mean_h,                        W_h = N_h / N
    variance = Σ v_h,    v_h = W_h² · (1 − n_h / N_h) · s_h² / n_h
    """

    def __init__(self, y: Array, stratum: Array, sizes: Array) -> None:
        self._y, self._stratum, self._sizes = y, stratum, sizes
        self._drawn = drawn = np.bincount(stratum)
        self._means = np.bincount(stratum, y) / drawn
        self._residual = y - self._means[stratum]
        s2 = np.bincount(stratum, self._residual**2) / np.maximum(drawn - 1, 1)
        self.variances = (sizes / sizes.sum()) ** 2 * (1 - drawn / sizes) * s2 / drawn

    def reach(self, with_pool_error: bool) -> float:
        """t · √variance, where t has half of Satterthwaite's degrees of freedom:

            variance² / Σ (v_h² / (n_h − 1)) / 2,   at least 3, and at most Σ (n_h − 1)

        The pool is itself a plain sample of N. With S² as the weighted variance of y, its own
        error makes that  √(t² · variance + t(N − 1)² · S² / N).
        """
        variance, size = self.variances.sum(), self._sizes.sum()
        noise = (self.variances**2 / np.maximum(self._drawn - 1, 1)).sum()
        freedom = max(FREEDOM_SHARE * variance**2 / noise if noise else 0, LEAST_FREEDOM)
        freedom = min(freedom, max((self._drawn - 1).sum(), 1))
        square = stdtrit(freedom, 0.975) ** 2 * variance
        if with_pool_error:
            weight = (self._sizes / self._drawn)[self._stratum] / size
            s2 = weight @ (self._y - weight @ self._y) ** 2
            square += stdtrit(size - 1, 0.975) ** 2 * s2 / size
        return math.sqrt(square)

    def city_means(self, city: Array, pool: Array) -> Array:
        """Each city's mean, from its mix of strata in the pool and its episodes' residuals.

            mean_c = (Σ_h N_hc · mean_h + Σ_i in c  N_h / (n_h − 1) · (y_i − mean_h)) / N_c

        Dividing by n_h − 1 makes up for the part of a city's effect that mean_h has taken in.
        """
        stands_for = self._sizes / np.maximum(self._drawn - 1, 1)
        residuals = np.bincount(city, stands_for[self._stratum] * self._residual, pool.shape[1])
        return np.asarray((self._means @ pool + residuals) / pool.sum(0))


def _reach_over_cities(means: Array, surplus: float = 0.0) -> float:
    """t(C − 1) · √(s² / C − surplus), where s² is the variance of the C cities' means.

    A stratified sample's `city_means` hold its sampling variance twice, so once is surplus.
    """
    variance = max(means.var(ddof=1) / len(means) - surplus, 0)
    return float(stdtrit(len(means) - 1, 0.975) * math.sqrt(variance))


def _bootstrap_t(y: Array) -> tuple[float, float]:
    """How far the interval of a plain sample reaches below and above its mean.

        t* = (mean* − mean) / √(error*² + error² / n)      for each resample
        interval = mean − error · quantile(t*, [97.5%, 2.5%]),      error = s / √n

    The second term under the root keeps t* finite where a resample has one value alone. Neither
    side is shorter than Student's, which covers better where both tails are heavy.
    """
    n, error = len(y), y.std(ddof=1) / math.sqrt(len(y))
    if not error:
        return 0.0, 0.0
    resamples = np.random.default_rng(0).choice(y, (RESAMPLES, n))
    errors = np.sqrt(resamples.var(1, ddof=1) / n + error**2 / n)
    low, high = np.quantile((resamples.mean(1) - y.mean()) / errors, [0.025, 0.975])
    least = stdtrit(n - 1, 0.975)
    return float(max(high, least) * error), float(max(-low, least) * error)


def why_untrusted(design: Design, f_by_policy: Mapping[str, Array]) -> str | None:
    """A warning, where a few episodes of a plain sample carry so much that its intervals fail.

    That is where, for some policy, the worst tenth carry over 45% of the loss against its best
    episode, and the sample is too small by Cochran's rule: n < 25 · skewness².
    """
    count, shares = len(design.weight), {}
    few = math.ceil(count / 10)
    for policy, f in f_by_policy.items():
        loss, centred = np.sort(f.max() - f), f - f.mean()
        if design.stratum is None and loss[-1] > NEGLIGIBLE_F:
            skewness = (centred**3).mean() / centred.std() ** 3
            if count < 25 * skewness**2:
                shares[policy] = loss[-few:].sum() / loss.sum()
    if not shares or (share := max(shares.values())) <= TAIL_SHARE:
        return None
    return (
        f"warning: the worst {few} of {count} episodes carry {share:.0%} of what "
        f"{max(shares, key=shares.__getitem__)} loses. With so heavy a tail a plain sample often "
        "misses the worst, and its intervals are then too narrow. Use --stratified "
        "(stratified=True in Python)."
    )
