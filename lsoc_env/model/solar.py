"""Solar panels, which follow sun and cloud and can be turned down."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.part import Hour, StateVariable
from lsoc_env.model.siting import Units, UnitSettings

FULL, HALF, OFF = range(3)


class SolarSettings(UnitSettings):
    per_load: float = Field(default=40 / 688, gt=0, le=1)
    size: float = Field(default=0.3, gt=0)
    noon_hour: float = Field(default=13, ge=0, le=24)  # on the local clock
    day_hours: float = Field(default=14, gt=0, le=24)
    most_cloud: float = Field(default=0.6, ge=0, le=1)  # the share of the sun that it can take
    persistence: float = Field(default=0.8, ge=0, lt=1)  # of cloud, from hour to hour


@dataclass(frozen=True)
class Solar(CoreResource):
    """One sky covers the city. With the `setting` 1, ½ or 0 that the action chooses:

    sun     = cos(π · hours from noon / day_hours) by day, and 0 by night
    offered = sun · (1 − cloud) · kw · setting,   and 0 where the load is cut off
    given   = min(offered, [net load]⁺),   or all that is offered where it `exports`
    cloud'  = persistence · cloud + (1 − persistence) · Uniform(0, most_cloud)
    """

    kind, n_choices = "solar", 3
    tallies = ("solar_kwh",)
    sun: Array  # (days, hours + 1) the share of its kW that a panel gives under a clear sky
    most_cloud: float
    persistence: float
    exports: Array | None = None  # (panels,) which may give power to the grid; from version 1 on

    @staticmethod
    def of(units: Units, settings: SolarSettings, clock: Array) -> "Solar":
        from_noon = (clock + 0.5 - settings.noon_hour + 12) % 24 - 12
        sun = np.cos(math.pi * (from_noon / settings.day_hours).clip(-0.5, 0.5)).round(12)
        return Solar(
            units.name, units.load, units.kw, sun, settings.most_cloud, settings.persistence
        )

    def state_variables(self) -> dict[str, StateVariable]:
        return {"cloud": StateVariable(1, 0, 1)}

    def draws(self) -> dict[str, int]:
        return {"cloud": 1}

    def start(self, hour: Hour) -> None:
        hour.state["cloud"][:] = self.most_cloud * hour.draws["cloud"]

    def act(self, hour: Hour) -> None:
        action, _ = hour.core.requests[self.kind]
        _run_solar(
            self._units,
            action,
            hour.day,
            hour.index,
            hour.served,
            hour.net_load_kw,
            hour.draws["cloud"],
            hour.state["cloud"],
            hour.tally["solar_kwh"],
        )

    @cached_property
    def _units(self) -> Packed:
        most_cloud, persistence = float(self.most_cloud), float(self.persistence)
        exports = np.zeros(len(self), bool) if self.exports is None else self.exports
        return packed((self.load, self.kw, exports, self.sun, most_cloud, persistence))


@kernel
def _run_solar(
    units: Packed,
    action: Array,
    day: Array,
    hour: Array,
    served: Array,
    net_load_kw: Array,
    draws: Array,
    cloud: Array,
    solar_kwh: Array,
) -> None:
    loads, kw, exports, sun, most_cloud, persistence = units
    for env in range(len(action)):
        light = sun[day[env], hour[env]] * (1 - cloud[env, 0])
        for panel, load in enumerate(loads):
            offered = light * kw[panel] * (1 - action[env, panel] / OFF) * served[env, load]
            given = offered if exports[panel] else min(offered, max(net_load_kw[env, load], 0.0))
            net_load_kw[env, load] -= given
            solar_kwh[env] += given
        cloud[env, 0] = persistence * cloud[env, 0] + (1 - persistence) * most_cloud * draws[env, 0]
