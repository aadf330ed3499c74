"""Batteries, which charge or discharge at once."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.part import Hour, StateVariable
from lsoc_env.model.siting import Units, UnitSettings

IDLE, DISCHARGE, CHARGE = range(3)
TRACE = 1e-5  # a share this near to empty or to full counts as that


class BatterySettings(UnitSettings):
    per_load: float = Field(default=30 / 688, gt=0, le=1)
    size: float = Field(default=0.6, gt=0)
    hours: float = Field(default=4, gt=0)  # of stored energy, at full power
    charge: float = Field(default=1, ge=0, le=1)  # at the start
    round_trip: float = Field(default=0.88, gt=0, le=1)
    usd_per_kwh: float = Field(default=0.15, ge=0)  # discharged, for energy and wear


@dataclass(frozen=True)
class Batteries(CoreResource):
    """With `charge` the state of charge from 0 to 1, and η the one-way `efficiency`:

        discharged = min(kw, charge · kwh · η, [net load]⁺)     when told to discharge
        charged    = min(kw, (1 − charge) · kwh / η)            when told to charge, and supplied
        charge'    = charge + (η · charged − discharged / η) / kwh

    So a battery gives no more than its load takes, unless it `exports` and the load is supplied. It
    can supply a load that is cut off.
    """

    kind, n_choices = "batteries", 3
    tallies = ("discharged_kwh", "charged_kwh")
    kwh: Array
    first_charge: Array
    efficiency: float  # one way
    usd_per_kwh: float
    # From version 1 on:
    exports: Array | None = None  # (batteries,) which may give power to the grid
    suppliers: Array | None = None  # (feeders, batteries), as `Network.suppliers` gives them

    @staticmethod
    def of(units: Units, settings: BatterySettings) -> "Batteries":
        return Batteries(
            units.name,
            units.load,
            units.kw,
            units.column("kwh", settings.hours * units.kw),
            units.column("charge", settings.charge),
            math.sqrt(settings.round_trip),
            settings.usd_per_kwh,
        )

    def state_variables(self) -> dict[str, StateVariable]:
        return {"charge": StateVariable(len(self), 0, 1, of="load", at=self.load)}

    def prices(self) -> dict[str, tuple[str, float]]:
        return {"discharged_kwh": ("batteries", self.usd_per_kwh)}

    def start(self, hour: Hour) -> None:
        hour.state["charge"][:] = self.first_charge

    def owed_kwh(self, hour: Hour) -> Array:
        """What it takes to bring each battery back to its first state of charge."""
        missing = self.first_charge.astype(np.float32) - hour.state["charge"]
        return np.asarray(missing.clip(min=0) * self.kwh / self.efficiency)

    def allowed(self, hour: Hour) -> Array:
        charge = hour.state["charge"]
        charges = charge < 1
        if self.suppliers is not None:
            charges &= hour.core.problem.network.supplied(hour.out, self.suppliers)
        return np.stack([np.ones(charge.shape, bool), charge > 0, charges], axis=-1)

    def act(self, hour: Hour) -> None:
        action, rejected = hour.core.requests[self.kind]
        _run_batteries(
            self._units,
            action,
            rejected,
            hour.served,
            hour.net_load_kw,
            hour.state["charge"],
            hour.tally["discharged_kwh"],
            hour.tally["charged_kwh"],
        )

    @cached_property
    def _units(self) -> Packed:
        exports = np.zeros(len(self), bool) if self.exports is None else self.exports
        refuses = self.suppliers is not None
        return packed((self.load, self.kw, self.kwh, exports, self.efficiency, refuses))


@kernel
def _run_batteries(
    units: Packed,
    action: Array,
    rejected: Array,
    served: Array,
    net_load_kw: Array,
    charges: Array,
    discharged_kwh: Array,
    charged_kwh: Array,
) -> None:
    loads, sizes_kw, sizes_kwh, exports, efficiency, refuses_when_cut_off = units
    for env in range(len(action)):
        for unit, load in enumerate(loads):
            kw, kwh = sizes_kw[unit], sizes_kwh[unit]
            choice, charge = action[env, unit], float(charges[env, unit])
            is_barred = refuses_when_cut_off and not served[env, load]
            rejected[env, unit] = (choice == DISCHARGE and charge == 0) or (
                choice == CHARGE and (charge == 1 or is_barred)
            )
            if choice == DISCHARGE:
                discharged = min(kw, charge * kwh * efficiency)
                if not (exports[unit] and served[env, load]):
                    discharged = min(discharged, max(net_load_kw[env, load], 0.0))
                charge -= discharged / efficiency / kwh
                net_load_kw[env, load] -= discharged
                discharged_kwh[env] += discharged
                charges[env, unit] = charge if charge > TRACE else 0.0
            elif choice == CHARGE and served[env, load]:
                charged = min(kw, (1 - charge) * kwh / efficiency)
                charge += charged * efficiency / kwh
                net_load_kw[env, load] += charged
                charged_kwh[env] += charged
                charges[env, unit] = charge if charge < 1 - TRACE else 1.0
