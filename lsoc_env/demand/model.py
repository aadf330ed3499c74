"""The demand that a Problem holds: a forecast for each day, and how it errs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from lsoc_env.base.arrays import Array, Record, kernel

ERROR_BOUND = 4.0  # deviations


@dataclass(frozen=True)
class Demand(Record):
    """Demand is forecast · (1 + error @ loadings), and never negative.

    The error's factors are independent AR(1) processes of unit variance. Without factors, demand
    is the forecast.
    """

    forecast_kva: Array  # (days, hours, loads); an episode plays one of the days
    start: Array  # (days,) the local time of hour 0, as datetime64
    loadings: Array  # (factors, loads)
    persistence: float  # the correlation of errors an hour apart

    @property
    def n_factors(self) -> int:
        return len(self.loadings)

    @property
    def is_linear(self) -> bool:
        """Whether no error is large enough to take a demand to zero."""
        return bool(ERROR_BOUND * np.abs(self.loadings).sum(0).max() < 1)

    def actual_kva(self, day: Array | int, hour: Array | int, error: Array) -> Array:
        """(..., loads) for the errors (..., factors)."""
        return np.asarray(self.forecast_kva[day, hour] * (1 + error @ self.loadings).clip(min=0))

    def first_error(self, uniform: Array) -> Array:
        return (normal(uniform) if self.n_factors else uniform).astype(np.float32)

    def next_error(self, error: Array, uniform: Array) -> Array:
        following = np.empty_like(error)
        _next_error(error, ndtri(uniform), self.persistence, following)
        return following


def normal(uniform: Array) -> Array:
    return np.asarray(ndtri(uniform).clip(-ERROR_BOUND, ERROR_BOUND))


def error_loadings(xy: Array, deviation: float) -> Array:
    """One factor for the whole city and nine for overlapping districts, half the variance each."""
    if deviation == 0:
        return np.zeros((0, len(xy)))
    place = (xy - xy.min(0)) / np.maximum(np.ptp(xy, axis=0), 1e-12)
    districts = np.stack(np.meshgrid(*[[1 / 6, 1 / 2, 5 / 6]] * 2), -1).reshape(9, 1, 2)
    local = np.exp(-((place - districts) ** 2).sum(-1) / (2 * 0.2**2))
    local /= np.linalg.norm(local, axis=0)
    return np.asarray(deviation / np.sqrt(2) * np.vstack([np.ones(len(xy)), local]))


@kernel
def _next_error(error: Array, fresh: Array, persistence: float, following: Array) -> None:
    for env in range(len(error)):
        for factor in range(error.shape[1]):
            kept = np.float32(persistence) * error[env, factor]
            new = min(max(fresh[env, factor], -ERROR_BOUND), ERROR_BOUND)
            total = kept + math.sqrt(1 - persistence**2) * new
            following[env, factor] = min(max(total, -ERROR_BOUND), ERROR_BOUND)
