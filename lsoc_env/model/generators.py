"""Mobile generators: each is sent to one of many sites, and burns fuel there when it is on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.base.errors import LIMITS
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.part import Hour, StateVariable
from lsoc_env.model.siting import Units, UnitSettings

STAY_OFF, RUN, FIRST_SITE = range(3)  # choice FIRST_SITE + s sends it to site s
DEPOT = -1


class GeneratorSettings(UnitSettings):
    per_load: float = Field(default=12 / 688, gt=0, le=1)
    size: float = Field(default=1.0, gt=0)
    sites_per_load: float = Field(default=0.125, gt=0, le=1)
    travel_hours: int = Field(default=6, ge=1, le=LIMITS["hours"])
    usd_per_kwh: float = Field(default=0.4, ge=0)  # of fuel
    usd_per_trip: float = Field(default=2000, ge=0)


@dataclass(frozen=True)
class Generators(CoreResource):
    """`load` lists the sites. One that is sent in hour t can run from t + `travel_hours`.

        generated = min(kw, [net load at its site]⁺)     when told to run, and parked at a site

    On the road it takes no order. It can supply a site that is cut off.
    """

    kind, moves = "generators", True
    tallies = ("generated_kwh", "trips")
    first_site: Array  # (generators,) an index into `load`, or DEPOT
    travel_hours: int
    usd_per_kwh: float
    usd_per_trip: float

    @staticmethod
    def of(units: Units, sites: Array, settings: GeneratorSettings) -> "Generators":
        """A generator that has a load starts there, and that load is a site too."""
        sites = np.union1d(sites, units.load[units.load >= 0])
        return Generators(
            units.name,
            sites,
            units.kw,
            np.where(units.load >= 0, np.searchsorted(sites, units.load), DEPOT),
            settings.travel_hours,
            settings.usd_per_kwh,
            settings.usd_per_trip,
        )

    @property
    def n_choices(self) -> int:  # type: ignore[override]
        return FIRST_SITE + len(self.load)

    def state_variables(self) -> dict[str, StateVariable]:
        return {
            "generator_site": StateVariable(len(self), DEPOT, len(self.load), whole=True),
            "travel_left": StateVariable(len(self), 0, self.travel_hours, whole=True),
        }

    def prices(self) -> dict[str, tuple[str, float]]:
        return {"generated_kwh": ("fuel", self.usd_per_kwh), "trips": ("travel", self.usd_per_trip)}

    def start(self, hour: Hour) -> None:
        hour.state["generator_site"][:] = self.first_site

    def allowed(self, hour: Hour) -> Array:
        site, choice = hour.state["generator_site"][..., None], np.arange(self.n_choices)
        possible = np.where(choice == RUN, site != DEPOT, choice - FIRST_SITE != site)
        return np.asarray(
            (choice == STAY_OFF) | possible & (hour.state["travel_left"][..., None] == 0)
        )

    def act(self, hour: Hour) -> None:
        action, rejected = hour.core.requests[self.kind]
        _run_generators(
            self._units,
            action,
            rejected,
            hour.net_load_kw,
            hour.state["generator_site"],
            hour.state["travel_left"],
            hour.tally["generated_kwh"],
            hour.tally["trips"],
        )

    @cached_property
    def _units(self) -> Packed:
        return packed((self.load, self.kw, self.travel_hours))


@kernel
def _run_generators(
    units: Packed,
    action: Array,
    rejected: Array,
    net_load_kw: Array,
    sites: Array,
    travel_left: Array,
    generated_kwh: Array,
    trips: Array,
) -> None:
    site_load, kw, travel_hours = units
    for env in range(len(action)):
        for unit in range(len(kw)):
            choice, site = action[env, unit], int(sites[env, unit])
            possible = site != DEPOT if choice == RUN else choice - FIRST_SITE != site
            obeys = choice != STAY_OFF and possible and travel_left[env, unit] == 0
            rejected[env, unit] = choice != STAY_OFF and not obeys
            if obeys and choice == RUN:
                generated = min(kw[unit], max(net_load_kw[env, site_load[site]], 0.0))
                net_load_kw[env, site_load[site]] -= generated
                generated_kwh[env] += generated
            elif obeys:
                sites[env, unit], travel_left[env, unit] = choice - FIRST_SITE, travel_hours
                trips[env] += 1
            travel_left[env, unit] = max(travel_left[env, unit] - 1, 0)
