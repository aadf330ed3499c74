"""Where the sources stand, and how large they are: from a table, from the grid, or by seed."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit
from lsoc_env.base.settings import Settings


class UnitSettings(Settings):
    """For units that are placed by seed."""

    per_load: float  # how many there are for each of the grid's loads; there is at least one
    size: float  # each one's kW, over the mean load's peak
    count: int | None = Field(default=None, ge=1)  # in place of `per_load`
    kw: float | None = Field(default=None, gt=0)  # in place of `size`


class Units(NamedTuple):
    name: Array
    load: Array  # -1 for none
    kw: Array
    columns: Mapping[str, Array] = {}  # further figures, NaN where they are not given
    error: Callable[[int, str], InputError] | None = None  # names where a unit came from

    def column(self, name: str, default: Any) -> Array:
        given = self.columns.get(name, np.full(len(self.kw), np.nan))
        return np.where(np.isnan(given), default, given)

    def refuse(self, bad: Array, cause: str) -> None:
        if bad.any():
            at = int(bad.argmax())
            raise self.error(at, cause) if self.error else InputError(f"{self.name[at]}: {cause}")


def hosts(peak_kw: Array, count: int, rng: np.random.Generator) -> Array:
    """Different loads, each as likely as it is large."""
    wait = rng.exponential(size=len(peak_kw)) / peak_kw.clip(min=1e-9)
    return np.sort(np.argsort(wait, kind="stable")[: max(1, min(count, (peak_kw > 0).sum()))])


def by_seed(prefix: str, settings: UnitSettings, peak_kw: Array, rng: np.random.Generator) -> Units:
    """Units in proportion to the grid, whose loads have these peaks."""
    n_loads = max(int((peak_kw > 0).sum()), 1)
    count = settings.count or max(1, round(settings.per_load * n_loads))
    check_limit(count, "sources", prefix)
    kw = settings.kw or max(settings.size * peak_kw.sum() / n_loads, 1e-6)
    names = np.array([f"{prefix} {number + 1}" for number in range(count)])
    return Units(names, np.resize(hosts(peak_kw, count, rng), count), np.full(count, float(kw)))
