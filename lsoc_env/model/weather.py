"""Weather: the air's temperature, and each episode's own heat wave, which moves all demand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.base.settings import Settings
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour, NamedArrays, StateVariable

HOTTEST_HOUR = 15
MOST_DEVIATIONS = 2.5


class WeatherSettings(Settings):
    mean_c: float = Field(default=31.0, ge=-50, le=55)  # without a temperature series
    swing_c: float = Field(default=4.5, ge=0, le=20)  # above the mean at 15:00, below at 03:00
    spread_c: float | None = Field(default=None, ge=0, le=5)  # of a day; 1.5, or 0 with a history
    persistence: float = Field(default=0.6, ge=0, lt=1)  # from one day to the next
    demand_per_c: float = Field(default=0.0288, ge=0, le=0.05)  # 1.6% per °F
    spells: bool = True  # a history's demand as it came; else its forecast

    def usual_c(self, clock: Array) -> Array:
        phase = 2 * np.pi * (clock - HOTTEST_HOUR) / 24
        return np.asarray(self.mean_c + self.swing_c * np.cos(phase))


@dataclass(frozen=True)
class Weather(CorePart):
    """Each day d is `heat_wave[d]` degrees off `usual_c`, which is known from the start:

        z[0] ~ N(0, 1),   z[d] = persistence · z[d − 1] + √(1 − persistence²) · N(0, 1)
        heat_wave[d]  = spread_c · z[d],   with z[d] kept within ±2.5
        ambient       = usual_c + offset
        demand_factor = 1 + demand_per_c · offset

    The `offset` equals heat_wave[d] in the middle of each 24 hours, and is linear between them.
    """

    usual_c: Array  # (days, hours + 1)
    spread_c: float
    persistence: float
    demand_per_c: float

    @cached_property
    def _shares(self) -> Array:
        """(hours + 1, days of an episode): how much of each day's offset an hour has."""
        hours = np.arange(self.usual_c.shape[1])
        middles = np.arange(12, len(hours) + 11, 24)
        return np.column_stack([np.interp(hours, middles, day) for day in np.eye(len(middles))])

    def state_variables(self) -> dict[str, StateVariable]:
        most = MOST_DEVIATIONS * self.spread_c + 1
        return {
            "heat_wave": StateVariable(self._shares.shape[1], -most, most),
            "ambient": StateVariable(
                1, min(self.usual_c.min() - most, 0), max(self.usual_c.max() + most, 0)
            ),
            "demand_factor": StateVariable(1, 0, 2),
        }

    def draws(self) -> dict[str, int]:
        return {"heat_wave": self._shares.shape[1]}

    def start(self, hour: Hour) -> None:
        offset = ndtri(hour.draws["heat_wave"]).clip(-8, 8)
        for later in range(1, offset.shape[1]):
            offset[:, later] *= np.sqrt(1 - self.persistence**2)
            offset[:, later] += self.persistence * offset[:, later - 1]
        hour.state["heat_wave"][:] = self.spread_c * offset.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)
        self._set(hour.state, hour.day, hour.index - 1)

    def end_hour(self, hour: Hour) -> None:
        self._set(hour.state, hour.day, hour.index)

    def demand_factor(self, part_state: NamedArrays, hours: Array) -> Array:
        """The factor on demand in each env's `hours` (batch, count)."""
        offset = np.einsum("ehd,ed->eh", self._shares[hours], part_state["heat_wave"])
        return np.asarray(1 + self.demand_per_c * offset)

    def ahead(self, part_state: NamedArrays, day: int, hours: Array) -> tuple[Array, Array]:
        """The ambient temperature and the factor on demand in these hours, for one env."""
        offset = self._shares[hours] @ part_state["heat_wave"][0]
        return self.usual_c[day, hours] + offset, 1 + self.demand_per_c * offset

    @cached_property
    def _climate(self) -> Packed:
        return packed((self.usual_c, self._shares, float(self.demand_per_c)))

    def _set(self, part_state: NamedArrays, day: Array, before: Array) -> None:
        """The weather of the hour after `before`."""
        ambient, factor = part_state["ambient"], part_state["demand_factor"]
        _set_weather(self._climate, day, before, part_state["heat_wave"], ambient, factor)


@kernel
def _set_weather(
    climate: Packed, day: Array, before: Array, heat_wave: Array, ambient: Array, factor: Array
) -> None:
    usual_c, shares, demand_per_c = climate
    for env in range(len(day)):
        hour, offset = before[env] + 1, 0.0
        for d in range(heat_wave.shape[1]):
            offset += shares[hour, d] * heat_wave[env, d]
        ambient[env, 0] = usual_c[day[env], hour] + offset
        factor[env, 0] = 1 + demand_per_c * offset
