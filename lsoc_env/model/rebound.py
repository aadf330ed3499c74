"""Rebound: part of the energy that a customer sheds is used later, as rooms are cooled again."""

from dataclasses import dataclass
from functools import cached_property

from pydantic import Field

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.base.settings import Settings
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour, StateVariable


class ReboundSettings(Settings):
    share: float = Field(default=0.4, ge=0, le=1)  # of the energy shed
    hours: float = Field(default=3, ge=1)  # each hour at level 0 takes back 1 / hours of the rest


@dataclass(frozen=True)
class Rebound(CorePart):
    """For each contract:

    rebound = due / hours       in an hour at level 0 in which the load is supplied, else 0
    due'    = due + share · shed − rebound

    Like the energy shed, it is at the customer's power factor.
    """

    tallies = ("rebound_kwh",)
    settings: ReboundSettings
    load: Array  # (curtailable,)
    most_kwh: float

    def state_variables(self) -> dict[str, StateVariable]:
        due = StateVariable(len(self.load), 0, self.most_kwh + 1, of="load", at=self.load)
        return {"rebound_due_kwh": due}

    def owed_kwh(self, hour: Hour) -> Array:
        return hour.state["rebound_due_kwh"].astype(float)

    def change_loads(self, hour: Hour) -> None:
        _rebound(
            self._model,
            hour.core.levels,
            hour.shed_kw,
            hour.core.rebound_kw,
            hour.served,
            hour.net_load_kw,
            hour.state["rebound_due_kwh"],
            hour.tally["rebound_kwh"],
        )

    @cached_property
    def _model(self) -> Packed:
        settings = self.settings
        return packed((self.load, float(settings.share), 1 / settings.hours))


@kernel
def _rebound(
    model: Packed,
    levels: Array,
    shed_kw: Array,
    rebound_kw: Array,
    served: Array,
    net_load_kw: Array,
    due_kwh: Array,
    rebound_kwh: Array,
) -> None:
    loads, share, pace = model
    for env in range(len(levels)):
        total_kw = 0.0
        for c, load in enumerate(loads):
            rebound = pace * due_kwh[env, c] * ((levels[env, c] == 0) & served[env, load])
            due_kwh[env, c] += share * shed_kw[env, c] - rebound
            net_load_kw[env, load] += rebound
            rebound_kw[env, c] = rebound
            total_kw += rebound
        rebound_kwh[env] = total_kw
