"""The flow that each transformer may carry, where load is shed at named loads to keep to it.

With the symbols of `heat.py`, the most loading in an hour is the largest K ≥ 0 with

    idle_c + pace · oil_rise(K) + gradient(K) ≤ limit_c        the hot spot
    idle_c + pace · oil_rise(K)               ≤ oil_limit_c    the top oil

`engine/shedding.py` sheds load until the flows keep to that, within `TOLERANCE_K`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, Packed, inlined, kernel, packed
from lsoc_env.model.heat import COLDEST_C, PER_DEGREE, Heat, idle_oil_c, read_at
from lsoc_env.model.part import Hour, StateVariable

TOLERANCE_K = 0.75
HEADROOM_K = 10  # of the observation's bounds over the limits
NEVER_C = 1e9


class Limits(NamedTuple):
    """(batch, transformers) each, in the unit of the flows."""

    allowed: Array  # takes a temperature to its limit
    tolerated: Array  # takes it `TOLERANCE_K` past that


@dataclass(frozen=True)
class SheddingHeat(Heat):
    """Heat that follows the flows as they are after shedding.

    `lost_per_kw` is then no rule of the world. It is an estimate of the load that is shed for each
    kVA too many, which policies may plan with. Only a current that no load draws, as between
    unequal taps, can keep a transformer over a limit. Its figures then saturate at their bounds.
    """

    tallies = ("overheated_kwh", "spilled_kwh")  # type: ignore[assignment]
    oil_limit_c: float
    coldest_c: float  # the least that the air can be, or 0

    @property
    def capped_at_c(self) -> float:
        return NEVER_C

    def state_variables(self) -> dict[str, StateVariable]:
        limit_c = self.settings.limit_c
        most_loading = math.ceil(self.most_loading(self.coldest_c, self.oil_limit_c))
        bounds = {
            "loading": (0, most_loading),
            "oil": (self.coldest_c, min(self.oil_limit_c, limit_c) + HEADROOM_K),
            "hot_spot": (self.coldest_c, limit_c + HEADROOM_K),
            "loading_before_shedding": (0, 2 * most_loading),
        }
        return {
            name: StateVariable(len(self.feeder), low, high, of="transformer")
            for name, (low, high) in bounds.items()
        }

    def start(self, hour: Hour) -> None:
        super().start(hour)
        hour.state["loading_before_shedding"][:] = hour.state["loading"]
        for name, variable in self.state_variables().items():
            np.minimum(hour.state[name], variable.high, out=hour.state[name])

    def over_limits(self, hour: Hour, port_flow: Array, limits: Limits) -> Array:
        """The envs in which a flow is over what is allowed. For those it writes the `limits`.

        For all, it writes the loadings of these flows as `loading_before_shedding`.
        """
        oil, shown = hour.state["oil"], hour.state["loading_before_shedding"]
        return _over_limits(self._table, port_flow, oil, self.air_c(hour), shown, limits[:])

    @cached_property
    def _table(self) -> Packed:
        degrees = np.arange(COLDEST_C, self.settings.limit_c + 2 * HEADROOM_K, 1 / PER_DEGREE)
        most_shown = float(self.state_variables()["loading_before_shedding"].high)
        most_loading = self.most_loading(degrees, self.oil_limit_c)
        return packed((self.rating_kw, most_loading, self.settings.pace, most_shown))


@inlined
def _most_at(most_loading: Array, idle_c: float) -> float:
    return read_at(most_loading, idle_c - COLDEST_C)


@kernel
def _over_limits(
    table: Packed, port_flow: Array, oils: Array, air_c: Array, shown: Array, limits: Limits
) -> Array:
    rating_kw, most_loading, pace, most_shown = table
    limits, n = Limits(*limits), len(rating_kw)
    over, count = np.empty(len(port_flow), np.int64), 0
    per_rating, loading = (1 / rating_kw).astype(np.float32), np.empty(n, np.float32)
    for env, flows in enumerate(port_flow):
        oil, air, hottest_oil = oils[env], air_c[env, 0], np.float32(COLDEST_C)
        for i in range(n):
            loading[i] = np.sqrt(flows[i].real ** 2 + flows[i].imag ** 2) * per_rating[i]
        for i in range(n):
            shown[env, i] = min(loading[i], np.float32(most_shown))
            hottest_oil = max(hottest_oil, oil[i])
        safe, is_over = _most_at(most_loading, idle_oil_c(hottest_oil, air, pace)), False
        for i in range(n):
            if loading[i] > safe:  # few are, so most need no look at the table
                is_over |= loading[i] > _most_at(most_loading, idle_oil_c(oil[i], air, pace))
        if not is_over:
            continue
        over[count], count = env, count + 1
        allowed, tolerated = limits.allowed[env], limits.tolerated[env]
        for i in range(n):
            idle_c = idle_oil_c(oil[i], air, pace)
            allowed[i] = _most_at(most_loading, idle_c) * rating_kw[i]
            tolerated[i] = _most_at(most_loading, idle_c - TOLERANCE_K) * rating_kw[i]
    return over[:count]
