"""What each customer has agreed to, and the rules (5), (6) of notice and dwell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from lsoc_env.base.arrays import Array, Packed, Record, frozen, kernel, packed
from lsoc_env.base.errors import LIMITS, InputError, check_limit
from lsoc_env.base.settings import Settings

Dwell = Annotated[int, Field(ge=1, le=LIMITS["hours"])]


class Contract(Settings):
    """One customer's terms. The defaults are the paper's."""

    levels: tuple[float, ...] = Field(
        default=(0.0, 0.5, 1.0), max_length=LIMITS["levels in a contract"]
    )
    notice_hours: int = Field(default=2, ge=0, le=LIMITS["hours"])  # κ
    dwell_hours: Dwell | tuple[Dwell, ...] = 4  # ρ, for all levels or for each
    # The mean share of a curtailment that is delivered.
    compliance: float = Field(default=1.0, gt=0, le=1)

    @model_validator(mode="after")
    def _levels_rise_from_zero(self) -> Self:
        levels = self.levels
        if len(levels) < 2 or levels[0] != 0 or levels[-1] > 1:
            raise ValueError(f"levels must run from 0 to at most 1 (or 100%), not {levels}")
        if any(low + 1e-6 > high for low, high in pairwise(levels)):
            raise ValueError(f"levels must rise, not {levels}")
        if isinstance(self.dwell_hours, tuple) and len(self.dwell_hours) != len(levels):
            raise ValueError(f"dwell_hours needs one value, or one for each of the levels {levels}")
        return self


@dataclass(frozen=True)
class Contracts(Record):
    """The contracts of all curtailable loads. Short rows repeat their last level."""

    load: Array  # (curtailable,) ascending indices into the grid's loads
    n_levels: Array  # (curtailable,)
    levels: Array  # (curtailable, most levels) fractions
    dwell_hours: Array  # (curtailable, most levels)
    notice_hours: Array  # (curtailable,)
    compliance: Array  # (curtailable,)

    @staticmethod
    def of(by_load: Mapping[int, Contract]) -> "Contracts":
        check_limit(len(by_load), "curtailable loads", "contracts")
        loads = sorted(by_load)
        terms = [by_load[load] for load in loads]
        width = max(len(term.levels) for term in terms)

        def padded(rows: Sequence[Any]) -> Array:
            return np.array([np.pad(row, (0, width - len(row)), "edge") for row in rows])

        return Contracts(
            load=np.array(loads),
            n_levels=np.array([len(term.levels) for term in terms]),
            levels=padded([term.levels for term in terms]),
            dwell_hours=padded([np.atleast_1d(term.dwell_hours) for term in terms]),
            notice_hours=np.array([term.notice_hours for term in terms]),
            compliance=np.array([term.compliance for term in terms]),
        )

    def __len__(self) -> int:
        return len(self.load)

    @cached_property
    def depth(self) -> int:
        """How many hours of notices a state keeps: the longest notice time, and one."""
        return int(self.notice_hours.max()) + 1

    @cached_property
    def exists(self) -> Array:
        """(curtailable, most levels): which entries are real levels."""
        return frozen(np.arange(self.levels.shape[1]) < self.n_levels[:, None])

    @cached_property
    def all_comply(self) -> bool:
        return bool((self.compliance == 1).all())

    def fractions(self, index: Array) -> Array:
        """The levels (..., curtailable) that these indices stand for."""
        return self.levels[np.arange(len(self)), index]

    def nearest(self, fractions: Array) -> Array:
        """The index of the level nearest to each fraction (..., curtailable); lower on a tie."""
        return np.asarray(np.abs(fractions[..., None] - self.levels).argmin(-1))

    def delivered(self, draws: Array) -> Array:
        """The share (..., curtailable) of its curtailment that each customer delivers in an hour.

        delivered ~ Uniform(compliance − w, compliance + w),  w = min(compliance, 1 − compliance)
        """
        if self.all_comply:
            return np.ones((*draws.shape, len(self)))
        least, span = self._delivery
        return np.asarray(least + span * draws["compliance"])

    def shed_shares(self, levels: Array, draws: Array) -> Array:
        """(batch, curtailable) levels · delivered, as a step needs it."""
        if self.all_comply:
            return levels
        shares = np.empty(levels.shape)
        _shed_shares(self._delivery, levels, draws["compliance"], shares)
        return shares

    @cached_property
    def _delivery(self) -> tuple[Array, Array]:
        width = np.minimum(self.compliance, 1 - self.compliance)
        return self.compliance - width, 2 * width

    def allowed(self, notified: Array, locked: Array) -> Array:
        """(batch, curtailable, most levels): the requests that keep the dwell rule."""
        stays = notified[:, -1, :, None] == np.arange(self.levels.shape[1])
        return np.asarray((stays | (locked[..., None] == 0)) & self.exists)

    def give_notices(
        self, notified: Array, locked: Array, action: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Take the requests `action` (batch, curtailable), and move the notices on by an hour.

        A request takes effect after `notice_hours`. It changes the level only where `locked` is 0,
        and `locked` then becomes dwell_hours[level] − 1; otherwise that counts down.

        Returns the next `notified` and `locked` (see `State`), the levels in force in this hour,
        and which requests were rejected.
        """
        shape = locked.shape
        following, still_locked = np.empty(notified.shape, np.int8), np.empty(shape, np.int16)
        in_force, rejected = np.empty(shape), np.empty(shape, bool)
        invalid = _give_notices(
            self._terms, notified, locked, action, following, still_locked, in_force, rejected
        )
        if invalid >= 0:
            raise InputError(
                f"action[{invalid}] must be a level's index from 0 to {self.n_levels[invalid] - 1}"
            )
        return following, still_locked, in_force, rejected

    @cached_property
    def _terms(self) -> Packed:
        return packed((self.n_levels, self.levels, self.dwell_hours, self.notice_hours))


@kernel
def _give_notices(
    terms: Packed,
    notified: Array,
    locked: Array,
    action: Array,
    following: Array,
    still_locked: Array,
    in_force: Array,
    rejected: Array,
) -> int:
    """Fill the last four. Returns a load whose request is no level at all, or -1."""
    n_levels, levels, dwell_hours, notice_hours = terms
    batch, depth, n_loads = notified.shape
    chosen = np.empty(n_loads, notified.dtype)
    for env in range(batch):
        for c in range(n_loads):
            at, wanted = np.uint64(c), np.uint64(action[env, c])  # a negative one becomes huge
            if wanted >= np.uint64(n_levels[at]):
                return c
            last, wait = notified[env, depth - 1, at], locked[env, at]
            differs = np.int8(wanted) != last
            changes = differs & (wait == 0)
            rejected[env, at] = differs & (wait != 0)
            chosen[at] = last + changes * (np.int8(wanted) - last)
            still_locked[env, at] = max(wait - 1, 0) + changes * (dwell_hours[at, wanted] - 1)
            now = notified[env, 0, at] if notice_hours[at] else chosen[at]
            in_force[env, at] = levels[at, np.uint8(now)]
        for ahead in range(1, depth + 1):
            before, after = notified[env, min(ahead, depth - 1)], following[env, ahead - 1]
            for c in range(n_loads):
                after[c] = before[c] if ahead < notice_hours[c] else chosen[c]
    return -1


@kernel
def _shed_shares(delivery: tuple[Array, Array], levels: Array, draws: Array, shares: Array) -> None:
    least, span = delivery
    for env in range(len(levels)):
        for c in range(len(least)):
            shares[env, c] = levels[env, c] * (least[c] + span[c] * draws[env, c])
