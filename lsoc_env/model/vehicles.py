"""Hubs for charging vehicles, whose energy can be put off but is owed by a departure time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.part import Hour, StateVariable
from lsoc_env.model.siting import Units, UnitSettings

AS_USUAL, PUT_OFF = range(2)
TRACE_KWH = 0.01


class VehicleSettings(UnitSettings):
    per_load: float = Field(default=24 / 688, gt=0, le=1)
    size: float = Field(default=0.5, gt=0)
    hours: float = Field(default=5, gt=0)  # of charging that a day's vehicles need
    arrive_hour: int = Field(default=16, ge=0, le=23)  # on the local clock
    depart_hour: int = Field(default=7, ge=0, le=23)
    usd_per_kwh: float = Field(default=0.05, ge=0)  # for each hour in which it is put off

    @model_validator(mode="after")
    def _there_is_time(self) -> Self:
        if self.hours > (stay := stay_hours(self.arrive_hour, self.depart_hour)):
            raise ValueError(f"{self.hours:g} hours of charging do not fit into a stay of {stay}")
        return self


def stay_hours(arrive_hour: Any, depart_hour: Any) -> Any:
    return (depart_hour - arrive_hour - 1) % 24 + 1


@dataclass(frozen=True)
class Vehicles(CoreResource):
    """A hub owes `kwh` from each arrival on, and charges on top of its load's demand:

        usual   = min(owed, kw),   and 0 where the load is cut off
        charged = usual, or 0 when put off
        owed'   = owed − charged

    It may be put off while 0 < owed ≤ kw · (hours left before the departure, after this one). What
    an outage leaves owed at the departure is lost load.
    """

    kind, n_choices = "vehicles", 2
    tallies = ("vehicles_kwh", "put_off_kwh", "stranded_kwh")
    losses = ("stranded_kwh",)
    kwh: Array  # each day
    stay: Array  # (hubs,) hours
    since: Array  # (days, hours + 1, hubs) hours since the last arrival
    usd_per_kwh: float
    most_kwh: float | None = None  # the bound of the observation, in place of the largest hub's

    @staticmethod
    def of(units: Units, settings: VehicleSettings, clock: Array) -> "Vehicles":
        arrive = units.column("arrive_hour", settings.arrive_hour).astype(np.int64)
        depart = units.column("depart_hour", settings.depart_hour).astype(np.int64)
        stay = stay_hours(arrive, depart)
        kwh = units.column("kwh", settings.hours * units.kw)
        units.refuse(
            kwh > stay * units.kw, "its kwh cannot be charged between arrival and departure"
        )
        since = (clock[..., None] - arrive) % 24
        return Vehicles(units.name, units.load, units.kw, kwh, stay, since, settings.usd_per_kwh)

    def state_variables(self) -> dict[str, StateVariable]:
        most_kwh = self.most_kwh or self.kwh.max()
        return {"owed_kwh": StateVariable(len(self), 0, most_kwh + 1, of="load", at=self.load)}

    def prices(self) -> dict[str, tuple[str, float]]:
        return {"put_off_kwh": ("vehicles", self.usd_per_kwh)}

    def start(self, hour: Hour) -> None:
        hour.state["owed_kwh"][:] = (self.kwh - self.kw * self.since[hour.day, 0]).clip(min=0)

    def owed_kwh(self, hour: Hour) -> Array:
        """Beyond what would be owed then had every hub charged as usual."""
        usual = (self.kwh - self.kw * self.since[hour.day, -1]).clip(min=0)
        more = hour.state["owed_kwh"] - usual
        return np.asarray(more * (more > TRACE_KWH))

    def allowed(self, hour: Hour) -> Array:
        owed, later = hour.state["owed_kwh"], self.stay - self.since[hour.day, hour.index] - 1
        can_wait = (owed > 0) & (owed <= self.kw * later + TRACE_KWH)
        return np.stack([np.ones(owed.shape, bool), can_wait], axis=-1)

    def act(self, hour: Hour) -> None:
        action, rejected = hour.core.requests[self.kind]
        tally = hour.tally
        _run_hubs(
            self._hubs,
            action,
            rejected,
            hour.day,
            hour.index,
            hour.served,
            hour.net_load_kw,
            hour.state["owed_kwh"],
            (tally["vehicles_kwh"], tally["put_off_kwh"], tally["stranded_kwh"]),
        )

    @cached_property
    def _hubs(self) -> Packed:
        return packed((self.load, self.kw, self.kwh, self.stay, self.since))


@kernel
def _run_hubs(
    hubs: Packed,
    action: Array,
    rejected: Array,
    day: Array,
    hour: Array,
    served: Array,
    net_load_kw: Array,
    owed_kwh: Array,
    tallies: tuple[Array, Array, Array],
) -> None:
    loads, kw, kwh, stay, since = hubs
    charged_kwh, put_off_kwh, stranded_kwh = tallies
    for env in range(len(action)):
        for hub, load in enumerate(loads):
            owed = float(owed_kwh[env, hub])
            hours_left = stay[hub] - since[day[env], hour[env], hub] - 1
            can_wait = 0 < owed <= kw[hub] * hours_left + TRACE_KWH
            rejected[env, hub] = action[env, hub] == PUT_OFF and not can_wait
            usual = (owed if owed <= kw[hub] + 2 * TRACE_KWH else kw[hub]) * served[env, load]
            if action[env, hub] == PUT_OFF and can_wait:
                put_off_kwh[env] += usual
            else:
                owed -= usual
                net_load_kw[env, load] += usual
                charged_kwh[env] += usual
            if hours_left == 0:
                stranded_kwh[env] += owed
                owed = 0.0
            owed_kwh[env, hub] = kwh[hub] if since[day[env], hour[env] + 1, hub] == 0 else owed
