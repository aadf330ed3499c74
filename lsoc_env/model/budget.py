"""A budget of curtailed hours for each contract."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.base.errors import LIMITS
from lsoc_env.base.settings import Settings
from lsoc_env.model.contracts import Contracts
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour, NamedArrays, StateVariable


class BudgetSettings(Settings):
    hours: int = Field(default=12, ge=1, le=LIMITS["hours"])


@dataclass(frozen=True)
class Budget(CorePart):
    """An hour is spent when it is notified. A request for a level above 0 is allowed if

        hours_left ≥ 1                    to stay at that level
        hours_left ≥ dwell_hours[level]   to change to it

    and then hours_left' = hours_left − 1. A contract whose hours run out is released, whatever is
    asked.
    """

    contracts: Contracts
    hours: int

    def state_variables(self) -> dict[str, StateVariable]:
        load = self.contracts.load
        return {"hours_left": StateVariable(len(load), 0, self.hours, "load", load, whole=True)}

    def start(self, hour: Hour) -> None:
        hour.state["hours_left"][:] = self.hours

    def affordable(self, part_state: NamedArrays, notified: Array) -> Array:
        """(batch, curtailable, most levels)."""
        level = np.arange(self.contracts.levels.shape[1])
        needed = np.where(level == notified[:, -1, :, None], 1, self.contracts.dwell_hours)
        return np.asarray((level == 0) | (needed <= part_state["hours_left"][..., None]))

    def check_requests(self, hour: Hour) -> None:
        before, (action, rejected) = hour.core.before, hour.core.requests["contracts"]
        hours_left = hour.state["hours_left"]
        _spend(self._dwell_hours, hours_left, before.notified, before.locked, action, rejected)

    @cached_property
    def _dwell_hours(self) -> Array:
        return self.contracts.dwell_hours.copy()


@kernel
def _spend(
    dwell_hours: Array,
    hours_left: Array,
    notified: Array,
    locked: Array,
    action: Array,
    rejected: Array,
) -> None:
    for env in range(len(action)):
        for c in range(action.shape[1]):
            wanted, last, hours = action[env, c], notified[env, -1, c], hours_left[env, c]
            needed = (wanted > 0) * (1 if wanted == last else dwell_hours[c, wanted])
            refused = (needed > hours) | ((locked[env, c] > 0) & (wanted != last))
            level = last * (hours > 0) if refused else wanted
            action[env, c], rejected[env, c] = level, refused
            hours_left[env, c] = hours - (level > 0)
