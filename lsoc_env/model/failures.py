"""How feeders fail: Weibull ageing, nearness to failed feeders, overload and planned outages."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, Packed, Record, kernel, packed
from lsoc_env.base.errors import InputError
from lsoc_env.base.settings import Settings
from lsoc_env.grid.defaults import feeder_centres
from lsoc_env.grid.model import Grid

WEIBULL_SHAPE = 3.3035  # makes the deviation a third of the mean
AGES = (0.6, 0.8)  # in mean lives: around the age at which the hazard equals its long-run mean
FAILS, HOLDS = -1.0, 2.0  # draws that settle a feeder's fate, whatever its hazard

_NONE = np.empty((0, 0))


class FailureSettings(Settings):
    """Feeders go by name, or as A, B and C."""

    out: tuple[str, ...] = ()  # at the start
    planned: dict[str, Annotated[int, Field(ge=0)]] = Field(default_factory=dict)  # from this hour
    at_risk: dict[str, Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=dict)
    # When some further feeder surely fails.
    sure_failure_hour: int | None = Field(default=None, ge=0)
    mean_days: float = Field(default=80, gt=0)
    # The hazard that an outage adds next door, as a multiple.
    proximity: float = Field(default=4, ge=0)
    stress: float = Field(default=0, ge=0)  # the hazard per hour that a unit of overload adds


@dataclass(frozen=True)
class Failures(Record):
    """A feeder f that is live in hour t is out from t + 1 with probability 1 − exp(−rate), where

        rate = susceptibility · hazard[t, f] · (1 + Σ_{g out} nearness[g, f])
               + stress · overload + added_hazard

    `overload` is Σ [loading − 1]⁺ over the feeder's components in hour t. The `susceptibility` is
    1 and the `added_hazard` 0, unless the parts `Hazards` and `Heat` set them.
    """

    scheduled: Array  # (hours + 1, feeders) out for certain
    hazard: Array  # (hours, feeders) the Weibull hazard, integrated over each hour
    nearness: Array  # (feeders, feeders)
    stress: float
    sure_failure_hour: int  # -1 for never

    def first_outages(self, draws: Array) -> Array:
        """The feeders out (batch, feeders) in hour 0. A sure failure then is any, alike."""
        out = self.scheduled[0] | (draws["failure"] == FAILS)
        if self.sure_failure_hour == 0 and not self.scheduled[0].all():
            live, pick = np.flatnonzero(~self.scheduled[0]), draws["sure_failure"][:, 0]
            out[np.flatnonzero(pick >= 0), live[(pick[pick >= 0] * len(live)).astype(int)]] = True
        return np.asarray(out)

    def next_outages(
        self,
        hour: Array,
        out: Array,
        overload: Array,
        draws: Array,
        susceptibility: Array = _NONE,
        added_hazard: Array = _NONE,
    ) -> Array:
        """The feeders out (batch, feeders) in the hour after `hour`.

        The draw for the sure failure picks it in proportion to the hazards. A negative one picks
        none.
        """
        following = np.empty(out.shape, bool)
        _next_outages(
            self._rates,
            hour,
            out,
            overload,
            susceptibility,
            added_hazard,
            draws["failure"],
            draws["sure_failure"],
            following,
        )
        return following

    @cached_property
    def _rates(self) -> Packed:
        stress, sure = float(self.stress), self.sure_failure_hour
        return packed((self.scheduled, self.hazard, self.nearness, stress, sure))

    def probability(self, paths: Array) -> Array:
        """The probability of each of the outage `paths` (batch, hours, feeders), without stress."""
        total = np.ones(len(paths))
        if self.sure_failure_hour == 0:
            total /= max((~self.scheduled[0]).sum(), 1)
        for hour in range(paths.shape[1] - 1):
            live = ~(paths[:, hour] | self.scheduled[hour + 1])
            rates = live * self.hazard[hour] * (1 + paths[:, hour] @ self.nearness)
            fell = live & paths[:, hour + 1]
            chances = np.where(fell, -np.expm1(-rates), np.exp(-rates))
            total *= chances.prod(1)
            if hour + 1 == self.sure_failure_hour:  # any that fell may have been the sure one
                some = live.any(1)
                total[some] *= (fell * rates / chances).sum(1)[some] / rates.sum(1)[some]
        return total


def build_failures(
    grid: Grid, settings: FailureSettings, hours: int, seed: int, base: Array | None = None
) -> Failures:
    """The failure model, with each feeder's age drawn by the seed; or with a `base` (hours,).

    hazard[t]      = age[t + 1]^k − age[t]^k,   k = WEIBULL_SHAPE, age in units of the Weibull scale
    nearness[g, f] = proximity · min(exp((1 − (distance[g, f] / spacing)²) / 2), 1)

    `spacing` is the median distance from a feeder's centre to the nearest other one.
    """
    n_feeders = len(grid.feeders.name)
    scheduled = np.tile(grid.feeder_mask(settings.out), (hours + 1, 1))
    for name, hour in settings.planned.items():
        scheduled[hour:, grid.feeder_index(name)] = True

    lives = np.random.default_rng([seed, 2]).uniform(*AGES, n_feeders)
    lives = lives + np.arange(hours + 1)[:, None] / (24 * settings.mean_days)
    age = lives * math.gamma(1 + 1 / WEIBULL_SHAPE)  # in units of the Weibull scale
    hazard = np.diff(age**WEIBULL_SHAPE, axis=0)
    if base is not None:
        hazard[:] = base[:, None].clip(min=1e-300)

    centres = feeder_centres(grid)
    distance = np.linalg.norm(centres[:, None] - centres, axis=2) + np.diag([np.inf] * n_feeders)
    spacing = max(np.median(distance.min(1)), 1e-9) if n_feeders > 1 else 1.0
    nearness = settings.proximity * np.exp((1 - (distance / spacing) ** 2) / 2).clip(max=1)

    for name, chance in settings.at_risk.items():
        feeder = grid.feeder_index(name)
        if scheduled[hours - 1, feeder] or hours < 2:
            raise InputError(f"feeder {name!r} cannot be at risk: it is out within the horizon")
        # At a given age, another mean life scales the Weibull hazard by a constant.
        exposure = hazard[:-1, feeder] @ (1 + scheduled[: hours - 1] @ nearness[:, feeder])
        hazard[:, feeder] *= -math.log1p(-chance) / exposure
    sure = -1 if settings.sure_failure_hour is None else settings.sure_failure_hour
    return Failures(scheduled, hazard, nearness, settings.stress, sure)


def describe_path(grid: Grid, path: Array) -> str:
    """Outages (hours, feeders) as `F3@0 F7@1-9`: each feeder out, from and until which hour."""
    changes = np.diff(path.astype(int), axis=0, prepend=0, append=0)
    events = []
    for hour, feeder in np.argwhere(changes > 0):
        back = hour + changes[hour:, feeder].argmin()
        events.append(f"{grid.feeders.name[feeder]}@{hour}" + f"-{back}" * bool(back < len(path)))
    return " ".join(events)


@kernel
def _next_outages(
    model: Packed,
    hour: Array,
    out: Array,
    overload: Array,
    susceptibility: Array,
    added_hazard: Array,
    draws: Array,
    pick: Array,
    following: Array,
) -> None:
    scheduled, hazard, nearness, stress, sure_failure_hour = model
    batch, n_feeders = out.shape
    rates = np.empty(n_feeders)
    for env in range(batch):
        t = hour[env]
        rates[:] = 1
        for other in range(n_feeders):
            if out[env, other]:
                for f in range(n_feeders):
                    rates[f] += nearness[other, f]
        total = 0.0
        for f in range(n_feeders):
            gone, draw = out[env, f] or scheduled[t + 1, f] > scheduled[t, f], draws[env, f]
            added = stress * overload[env, f] if stress else 0.0
            if len(susceptibility):
                rates[f] *= susceptibility[env, f]
            if len(added_hazard):
                added += added_hazard[env, f]
            rates[f] = 0.0 if gone else rates[f] * hazard[t, f] + added
            total += rates[f]
            # The probability is below the rate, which spares nearly every exponential.
            following[env, f] = gone or (draw < rates[f] and draw < -math.expm1(-rates[f]))
        if t + 1 == sure_failure_hour and pick[env, 0] >= 0:
            left = pick[env, 0] * total
            for f in range(n_feeders):
                left -= rates[f]
                if left < 0:
                    following[env, f] = True
                    break
