"""Transformer heat after IEC 60076-7, and the load that is lost at its limit.

A transformer that carries the loading K for an hour, in air at `air_c`, follows

    oil_rise(K) = oil_rise_k · ((1 + R·K²) / (1 + R))^0.8       R is the `loss_ratio`
    gradient(K) = gradient_k · K^1.6
    idle_c      = oil + pace · (air_c − oil)                    pace = 1 − exp(−1 / oil_hours)
    oil'        = idle_c + pace · oil_rise(K)
    hot_spot'   = oil' + gradient(K)

so `idle_c` is where the oil would go with no loss at all. A transformer on a dead feeder has no
loss, and both its temperatures go there. Its insulation ages at a multiple of the normal rate,
which adds to its feeder's hazard:

    ageing(hot_spot) = exp(15000 / 383 − 15000 / (hot_spot + 273))
    added_hazard    += hazard_per_ageing · ageing(hot_spot')

K is the demanded loading |flow| / rating_kw. In version 0 with DC flow, it is lowered if need be to
where hot_spot' = limit_c, but not below 0. The rest is lost load, of which there is never more than
the grid supplies. (Otherwise `thermal_limit.py` has kept the flows within the limits already.)

    lost_kw = min(Σ_transformers lost_per_kw · rating_kw · (demanded − K),  Σ_served [net load]⁺)
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, Packed, frozen, inlined, kernel, packed
from lsoc_env.base.settings import Settings
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.meters import MOST_LOADING
from lsoc_env.model.part import Hour, StateVariable

OIL_EXPONENT, WINDING_EXPONENT = 0.8, 1.6
COLDEST_C = -100.0
# Powers and exponentials would take most of a step, so they are read from tables this fine.
PER_LOADING, PER_DEGREE = 128, 8
OIL, HOT_SPOT = range(2)  # the columns of the table of rises
_STATE = ("loading", "oil", "hot_spot")  # K, and the two temperatures after the hour


class HeatSettings(Settings):
    oil_rise_k: float = Field(default=55, ge=1, le=100)  # at the rating
    gradient_k: float = Field(default=25, ge=1, le=100)  # of the hot spot over the oil
    loss_ratio: float = Field(default=5, gt=0)  # R, of load to no-load losses
    oil_hours: float = Field(default=3, gt=0)  # the time constant
    limit_c: float = Field(default=160, ge=100, le=300)
    # Where named loads are shed. Left out of the repr, which digests in stored files cover.
    oil_limit_c: float = Field(default=115, ge=70, le=300, repr=False)
    mesh_factor: float = Field(default=4, ge=1)  # kW lost on a mesh for a kW too many
    ambient_c: float = Field(default=30, ge=-50, le=60)  # where there is no weather
    hazard_per_ageing: float = Field(default=2e-5, ge=0)  # per hour, for a transformer's feeder

    def oil_rise(self, loading: Any) -> Any:
        losses = (1 + self.loss_ratio * loading**2) / (1 + self.loss_ratio)
        return self.oil_rise_k * losses**OIL_EXPONENT

    def gradient(self, loading: Any) -> Any:
        return self.gradient_k * loading**WINDING_EXPONENT

    @property
    def pace(self) -> float:
        """The share of the way to its goal that the oil goes in an hour."""
        return -math.expm1(-1 / self.oil_hours)

    def temperatures(
        self, oil_c: Array, air_c: Array, loading: Array, live: Any = True
    ) -> tuple[Array, Array]:
        """Oil and hot spots after each hour of this `loading` (hours, transformers), with no limit.

        The oil starts from `oil_c`, and takes up no loss where the mask `live` is off.
        """
        goals_c = air_c[:, None] + live * self.oil_rise(loading)
        oil = np.array([oil_c := _toward(oil_c, goal_c, self.pace) for goal_c in goals_c])
        return oil, oil + self.gradient(loading)


def _toward(oil_c: Any, goal_c: Any, pace: float) -> Any:
    """The oil an hour later. With the air as its goal, that is `idle_c`."""
    return oil_c + pace * (goal_c - oil_c)


idle_oil_c = inlined(_toward)


def ageing(hot_spot_c: Any) -> Any:
    return np.exp(15000 / 383 - 15000 / (hot_spot_c + 273))


@dataclass(frozen=True)
class Heat(CorePart):
    """It takes the place of the meters, as the limit changes the loading that they show."""

    tallies = ("overheated_kwh",)
    losses = ("overheated_kwh",)
    settings: HeatSettings
    rating_kw: Array  # (transformers,)
    feeder: Array  # (transformers,)
    lost_per_kw: Array  # (transformers,) the mesh factor, or 1 off a mesh
    first: Array  # (days, 3, transformers) loading, oil and hot spot at the start
    has_weather: bool

    @property
    def changes_failures(self) -> bool:  # type: ignore[override]
        return self.settings.hazard_per_ageing > 0

    def state_variables(self) -> dict[str, StateVariable]:
        size, most = len(self.feeder), self.settings.limit_c + 100
        return {
            "loading": StateVariable(size, 0, MOST_LOADING, of="transformer"),
            "oil": StateVariable(size, COLDEST_C, most, of="transformer"),
            "hot_spot": StateVariable(size, COLDEST_C, most, of="transformer"),
        }

    def start(self, hour: Hour) -> None:
        for at, name in enumerate(_STATE):
            hour.state[name][:] = self.first[hour.day, at]

    def after_flows(self, hour: Hour) -> None:
        part_state, lost_kwh = hour.state, hour.tally["overheated_kwh"]
        _heat(
            self._model,
            (part_state["loading"], part_state["oil"], part_state["hot_spot"]),
            hour.core.edge_size,
            hour.net_load_kw,
            hour.served,
            hour.core.dead,
            self.air_c(hour),
            hour.hazard,
            lost_kwh,
        )

    def air_c(self, hour: Hour) -> Array:
        """(batch, 1)."""
        if self.has_weather:
            return hour.state["ambient"]
        return np.full((len(hour.index), 1), self.settings.ambient_c, np.float32)

    @property
    def capped_at_c(self) -> float:
        """The hot spot at which `after_flows` itself lowers the loading."""
        return float(self.settings.limit_c)

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        """Two tables, to be read by linear interpolation.

        rises[i, OIL]      = pace · oil_rise(K)                   at K = i / PER_LOADING
        rises[i, HOT_SPOT] = pace · oil_rise(K) + gradient(K)
        hazards[i]         = hazard_per_ageing · ageing(i / PER_DEGREE)
        """
        s = self.settings
        # Far enough that even the coldest oil reaches the limit.
        most = ((s.limit_c - COLDEST_C) / s.gradient_k) ** (1 / WINDING_EXPONENT)
        loading = np.arange(int(most * PER_LOADING) + 3) / PER_LOADING
        degrees = np.arange(int((s.limit_c + 100) * PER_DEGREE) + 2) / PER_DEGREE
        rise = s.pace * s.oil_rise(loading)
        rises = np.column_stack([rise, rise + s.gradient(loading)])
        return frozen(rises), frozen(s.hazard_per_ageing * ageing(degrees))

    def most_loading(self, idle_c: Array | float, oil_limit_c: float) -> Array:
        """The largest K ≥ 0 that keeps the hot spot and the oil within their limits."""
        rises = self.tables[0]
        loadings = np.arange(len(rises)) / PER_LOADING
        by_hot_spot = np.interp(self.settings.limit_c - idle_c, rises[:, HOT_SPOT], loadings)
        return np.minimum(by_hot_spot, np.interp(oil_limit_c - idle_c, rises[:, OIL], loadings))

    @cached_property
    def _model(self) -> Packed:
        variables = self.state_variables()
        most = tuple(float(variables[name].high) for name in _STATE)  # at which they saturate
        transformers = 1 / self.rating_kw, self.feeder.astype(np.uint32), self.lost_per_kw
        return packed((*transformers, *self.tables, self.settings.pace, self.capped_at_c, most))


def warmed_up(settings: HeatSettings, loading: Array, ambient_c: Array) -> Array:
    """(3, transformers) for `Heat.first`, after hours of this `loading` (hours, transformers)."""
    first_oil_c = ambient_c[0] + settings.oil_rise(loading[0])
    oil, hot_spot = settings.temperatures(first_oil_c, ambient_c, loading)
    most = [[MOST_LOADING], [settings.limit_c], [settings.limit_c]]
    return np.minimum([loading[-1], oil[-1], hot_spot[-1]], most)


@inlined
def _rise_at(rises: Array, column: int, loading: float) -> float:
    """The table of rises at a loading within it."""
    position = loading * PER_LOADING
    row = np.uint32(position)
    return rises[row, column] + (position - row) * (rises[row + 1, column] - rises[row, column])


@inlined
def _loading_for(rises: Array, column: int, rise_k: float) -> float:
    """The inverse of `_rise_at`; 0 where even no load gives more than this rise."""
    low, high = 0, len(rises) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rises[middle, column] <= rise_k else (low, middle)
    share = (rise_k - rises[low, column]) / (rises[high, column] - rises[low, column])
    return max(low + share, 0.0) / PER_LOADING


@inlined
def read_at(table: Array, degrees: float) -> float:
    """A table with `PER_DEGREE` entries to a degree, so far from its first. Its ends hold."""
    position = min(max(degrees * PER_DEGREE, 0.0), len(table) - 2.0)
    row = np.uint32(position)
    return table[row] + (position - row) * (table[row + 1] - table[row])


@kernel
def _heat(
    model: Packed,
    state: tuple[Array, Array, Array],
    edge_size: Array,
    net_load_kw: Array,
    served: Array,
    dead: Array,
    air_c: Array,
    added_hazard: Array,
    lost_kwh: Array,
) -> None:
    """The equations at the top of this file. It writes `state` and the last two arguments.

    It reads `Heat.tables`, so oil' = idle_c + rises[K, OIL], and likewise for the hot spot.
    A loading past the table's end counts as `most_tabulated`, which is over the limit in any air.
    """
    per_rating_kw, feeders, lost_per_kw, rises, hazards, pace, limit_c, most = model
    (loadings, oils, hot_spots), (most_loading, most_oil_c, most_hot_spot_c) = state, most
    most_tabulated = (len(rises) - 2) / PER_LOADING
    for env in range(len(edge_size)):
        air, oil, lost_kw = float(air_c[env, 0]), oils[env], 0.0
        for i, feeder in enumerate(feeders):  # the transformers are the first edges
            idle_c = idle_oil_c(oil[i], air, pace)
            demanded = edge_size[env, i] * per_rating_kw[i]
            loading = min(demanded, most_tabulated)
            hot_spot_rise = _rise_at(rises, HOT_SPOT, loading)
            if idle_c + hot_spot_rise > limit_c:
                loading = _loading_for(rises, HOT_SPOT, limit_c - idle_c)
                hot_spot_rise = max(limit_c - idle_c, rises[0, HOT_SPOT])
                lost_kw += (demanded - loading) / per_rating_kw[i] * lost_per_kw[i]
            live = not dead[env, feeder]
            hot_spot_c = idle_c + live * hot_spot_rise
            oil[i] = min(idle_c + live * _rise_at(rises, OIL, loading), most_oil_c)
            loadings[env, i] = min(loading, most_loading)
            hot_spots[env, i] = min(hot_spot_c, most_hot_spot_c)
            added_hazard[env, feeder] += read_at(hazards, hot_spot_c)
        supplied_kw = 0.0
        for load in range(net_load_kw.shape[1] if lost_kw else 0):
            supplied_kw += max(net_load_kw[env, load], 0.0) * served[env, load]
        lost_kwh[env] += min(lost_kw, supplied_kw)
