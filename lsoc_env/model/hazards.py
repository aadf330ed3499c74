"""Feeders in an event: some are weaker than others, cables burn, and some are out at first."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.base.settings import Settings
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour, StateVariable

MOST_DEVIATIONS = 2.5


class HazardSettings(Settings):
    # Per hour at the peak, in place of Weibull ageing.
    base: float = Field(default=0.004, ge=0, le=1)
    spread: float = Field(default=1.35, ge=0, le=3)  # σ of the susceptibility's logarithm
    cable: float = Field(default=0.05, ge=0)  # per hour and unit of the worst cable's overload
    out_at_start: int = Field(default=2, ge=0)  # at most half the feeders


@dataclass(frozen=True)
class Hazards(CorePart):
    """Two terms of a feeder's failure rate (see `Failures`), with σ the `spread`:

    susceptibility = exp(σ·z − σ²/2),   z ~ N(0, 1) within ±2.5, drawn once for an episode
    added_hazard  += cable · [max over its cables of |flow| / limit − 1]⁺
    """

    supposed: ClassVar = {"first_out": -1.0}
    settings: HazardSettings
    n_feeders: int
    cable_edge: Array  # (edges with a cable,)
    cable_limit_kw: Array  # the flow at which its weakest section reaches its rating
    cable_feeder: Array
    most_susceptibility: float | None = None  # a tighter bound of the observation

    @property
    def changes_failures(self) -> bool:  # type: ignore[override]
        return self.settings.cable > 0

    def state_variables(self) -> dict[str, StateVariable]:
        most = self.most_susceptibility or np.exp(MOST_DEVIATIONS * self.settings.spread) + 1
        return {"susceptibility": StateVariable(self.n_feeders, 0, most, of="feeder")}

    def draws(self) -> dict[str, int]:
        return dict.fromkeys(["susceptibility", "first_out"], self.n_feeders)

    def start(self, hour: Hour) -> None:
        spread = self.settings.spread
        normal = ndtri(hour.draws["susceptibility"]).clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)
        hour.state["susceptibility"][:] = np.exp(spread * normal - spread**2 / 2)
        # Fill up the feeders that are out with the first to fail. Negative draws add none.
        uniform, susceptibility = hour.draws["first_out"], hour.state["susceptibility"]
        wait = np.where(hour.out, -1, -np.log1p(-uniform.clip(min=0)) / susceptibility)
        rank = wait.argsort(1, kind="stable").argsort(1)
        count = min(self.settings.out_at_start, self.n_feeders // 2)
        hour.out |= (rank < count) & (uniform >= 0)

    def after_flows(self, hour: Hour) -> None:
        hour.core.susceptibility = hour.state["susceptibility"].astype(float)
        _add_cable_hazard(self._cables, hour.core.edge_size, hour.hazard)

    @cached_property
    def _cables(self) -> Packed:
        edge, feeder = self.cable_edge.astype(np.uint32), self.cable_feeder.astype(np.uint32)
        return packed((edge, feeder, self.cable_limit_kw, float(self.settings.cable)))


@kernel
def _add_cable_hazard(cables: Packed, edge_size: Array, hazard: Array) -> None:
    edges, feeders, limits_kw, hazard_per_overload = cables
    worst = np.empty(hazard.shape[1])
    for env in range(len(edge_size)):
        worst[:] = 0
        for cable, edge in enumerate(edges):
            size_kw, limit_kw = edge_size[env, edge], limits_kw[cable]
            if size_kw > limit_kw:
                feeder = feeders[cable]
                worst[feeder] = max(worst[feeder], size_kw / limit_kw - 1)
        for feeder in range(len(worst)):
            hazard[env, feeder] += hazard_per_overload * worst[feeder]
