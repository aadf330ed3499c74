"""Repair: a feeder is out for a log-normal time, of which only the hours so far are known."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import log_ndtr

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.base.settings import Settings
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.failures import HOLDS
from lsoc_env.model.part import Hour, StateVariable


class RepairSettings(Settings):
    median_hours: float = Field(default=14, gt=0)
    spread: float = Field(default=0.5, ge=0.01)  # σ of the logarithm


@dataclass(frozen=True)
class Repair(CorePart):
    """Each hour has its own draw, so the time left is nowhere in the State."""

    supposed: ClassVar = {"repair": HOLDS}
    settings: RepairSettings
    n_feeders: int
    hours: int

    @cached_property
    def _chance(self) -> Array:
        """(hours,) that a feeder is back in the next hour, by its hours out before this one.

        The log-normal time T is rounded to whole hours, and is at least one:

            chance[n] = 1 − P(T > n + 1.5) / P(T > n + 0.5),   with 1 as the divisor for n = 0
        """
        ends = np.log((np.arange(self.hours) + 1.5) / self.settings.median_hours)
        survives = log_ndtr(-ends / self.settings.spread)
        return np.asarray(-np.expm1(np.diff(survives, prepend=0)))

    def state_variables(self) -> dict[str, StateVariable]:
        return {"hours_out": StateVariable(self.n_feeders, 0, self.hours, of="feeder", whole=True)}

    def draws(self) -> dict[str, int]:
        return {"repair": self.n_feeders}

    def after_failures(self, hour: Hour) -> None:
        """A planned outage that begins in the next hour keeps its feeder out, repaired or not."""
        draws, hours_out = hour.draws["repair"], hour.state["hours_out"]
        chance, scheduled = self._chance, hour.core.scheduled
        _repair(chance, scheduled, hour.index, hour.out, draws, hours_out, hour.next_out)

    def end_hour(self, hour: Hour) -> None:
        """A user's part may since have brought a feeder back, or kept one out."""
        if (problem := hour.core.problem).added:
            hours_out, planned = hour.state["hours_out"], hour.core.scheduled
            is_kept = hour.out & (hours_out == 0) & (planned[hour.index + 1] == planned[hour.index])
            hours_out += is_kept * (problem.named(hour.core.before.part_state)["hours_out"] + 1)
            hours_out *= hour.next_out


@kernel
def _repair(
    chance: Array,
    scheduled: Array,
    hour: Array,
    out: Array,
    draws: Array,
    hours_out: Array,
    next_out: Array,
) -> None:
    for env, t in enumerate(hour):
        for f in range(out.shape[1]):
            if out[env, f]:
                so_far = min(int(hours_out[env, f]), len(chance) - 1)
                stays = draws[env, f] >= chance[so_far]
                next_out[env, f] = stays or scheduled[t + 1, f] > scheduled[t, f]
                hours_out[env, f] = stays * (so_far + 1)
