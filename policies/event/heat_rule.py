"""`heat-rule`: a batched rule that reads the oil temperature, and rations what it has.

It uses `lsoc_env` through documented names alone, as any other policy can.
"""

from typing import Any, NamedTuple

import numpy as np

from lsoc_env import Problem, Sensitivities, action_masks
from policies.choices import (
    CHARGE,
    DISCHARGE,
    FIRST_SITE,
    PUT_OFF,
    RUN,
    SOLAR_OFF,
    first_allowed,
    known_slices,
)
from policies.options import HeatRuleOptions
from policies.policy import Array, Batched, Observations, ReadsState

AHEAD = np.array([0, 3, 9])  # the hours for which loadings are predicted
NOW, SOON, LATER = range(3)  # their places in AHEAD
USUAL_OIL_C, OIL_MEMORY = 90, 0.72  # an hour leaves this share of the oil's excess
USUAL_OUT = 2  # feeders
LEAST_WEIGHT = 0.02  # a lower one counts as 0, which makes the backward pass quick
CABLE_WIDTH = 0.1  # the overload from which a cable counts in full

# For each kind of world, the defaults that differ from those of `HeatRuleOptions`.
DEFAULTS: dict[str, dict[str, Any]] = {
    "dc": {},
    "ac": {
        "centre": 1.33,
        "width": 0.0669,
        "oil": 0.0233,
        "drift": 0.00106,
        "outage": 0.0866,
        "cable": 0.177,
        "cut_off": 1.63,
        "curtail": 0.144,
        "keep": 0.762,
        "defer": 0.329,
        "ration": 0.247,
        "hotter": 0.0609,
        "discharge": 0.0588,
        "wait": 0.0861,
        "charge": 0.0173,
        "refill": 0.132,
        "put_off": 0.0305,
        "run": 0.0322,
        "move": 0.189,
        "stay": 0.453,
    },
    "no heat": {"centre": 1.05, "width": 0.02, "cable": 1.0, "curtail": 0.25, "defer": 0.0},
}


def default_options(problem: Problem) -> HeatRuleOptions:
    return HeatRuleOptions(**DEFAULTS[problem.flow if problem.heat else "no heat"])


class Values(NamedTuple):
    """Marginal values (envs, AHEAD, controlled loads) of a kW less, in weighted kW relieved."""

    of_shedding: Array
    of_real_power: Array
    net_load_kw: Array


class HeatRule(Batched, ReadsState):
    """Each resource acts where the marginal value at its load passes a threshold."""

    def __init__(self, problem: Problem, options: HeatRuleOptions) -> None:
        given = options.model_dump(exclude_unset=True)
        self._problem, self._options = problem, default_options(problem).model_copy(update=given)
        self._model = Sensitivities(problem, cables=True, loads=problem.controlled)
        # (AHEAD, contracts): the mean, by linear interpolation, over the dwell period of a notice.
        contracts = problem.contracts
        periods = zip(contracts.notice_hours, contracts.dwell_hours[:, -1], strict=True)
        hours = [notice + np.arange(dwell) for notice, dwell in periods]
        self._over_dwell = np.array(
            [[np.interp(h, AHEAD, unit).mean() for h in hours] for unit in np.eye(len(AHEAD))]
        )

    def act_batch(self, observations: Observations) -> Array:
        problem, values = self._problem, self._values(observations)
        masks = action_masks(problem, observations)
        wanted = np.zeros((len(masks), len(problem.n_choices)), np.int64)
        for kind, entries in known_slices(problem).items():
            if kind not in self._options.without:
                at = np.searchsorted(problem.controlled, getattr(problem, kind).load)
                at_loads = Values(*(part[..., at] for part in values))
                wanted[:, entries] = getattr(self, f"_{kind}")(observations, at_loads)
        # A contract that is to curtail takes the highest level that is allowed.
        n_levels, wishes = problem.contracts.n_levels, []
        for below in range(1, n_levels.max()):
            wishes.append(wanted.copy())
            wishes[-1][:, : len(n_levels)] *= (n_levels - below).clip(min=0)
        return first_allowed(problem, masks, *wishes)

    def _values(self, seen: Observations) -> Values:
        """value = urgency · Σ over components of weight · rating · ∂ loading / ∂ kW, where

            stress  = loading + oil · (oil temperature − 90 °C) · 0.72^ahead + drift · ahead
            weight  = 1 / (1 + exp((centre − stress) / width))       for a transformer
                    = cable · (loading − 1) / 0.1, from 0 to cable   for a cable
            urgency = 1 + outage · (feeders out beyond two)

        A load that is cut off has the value `cut_off` · 0.9^ahead to sources, which can supply it.
        Past the episode's end nothing has a value.
        """
        options, model, n = self._options, self._model, self._model.n_transformers
        predicted = model.predict(seen, AHEAD)
        weight = predicted.loading - 1  # and so on in place, as these arrays are large
        transformers, cables = weight[..., :n], weight[..., n:]
        stress = transformers + _by_hour(1 + options.drift * AHEAD)
        if "oil" in seen:
            above_usual_c = seen["oil"][:, None] - USUAL_OIL_C
            stress += _by_hour(options.oil * OIL_MEMORY**AHEAD) * above_usual_c
        transformers[:] = 0.5 + 0.5 * np.tanh((stress - options.centre) / (2 * options.width))
        transformers *= transformers > LEAST_WEIGHT
        cables.clip(0, CABLE_WIDTH, out=cables)
        cables *= options.cable / CABLE_WIDTH
        weight *= model.rating_kw
        gradient = predicted.gradient(weight)

        urgency = 1 + options.outage * (seen["feeders_out"].sum(1) - USUAL_OUT).clip(min=0)
        within = (seen["hour"] + AHEAD < self._problem.hours)[..., None]
        scale = urgency[:, None, None] * within
        cut_off = _by_hour(options.cut_off * 0.9**AHEAD) * within
        return Values(
            scale * gradient.demand,
            np.where(predicted.served[:, None, model.loads], scale * gradient.real_power, cut_off),
            predicted.net_load_kw[..., model.loads],
        )

    def _contracts(self, seen: Observations, values: Values) -> Array:
        """Curtail where  value over the dwell period − defer · value in 9 hours > threshold:

            threshold = curtail · (hours to the end / budget left)^ration · exp(hotter · °C)

        The ratio is at least 1, and °C is how much hotter than today the hottest day to come is.
        For a contract that is curtailing already, the threshold is multiplied by `keep`.
        """
        options, problem, value = self._options, self._problem, values.of_shedding
        during = np.einsum("ehc,hc->ec", value, self._over_dwell)
        curtailing = seen["notified"][:, -during.shape[1] :] > 0
        threshold = options.curtail * np.where(curtailing, options.keep, 1)
        if "hours_left" in seen:
            scarcity = (problem.hours - seen["hour"]) / seen["hours_left"].clip(min=1)
            threshold *= scarcity.clip(min=1) ** options.ration
            threshold *= np.exp(options.hotter * _hotter_to_come_c(seen))
        in_time = seen["hour"] + problem.contracts.notice_hours < problem.hours
        during /= ((seen["hour"] + AHEAD < problem.hours) @ self._over_dwell).clip(min=1e-9)
        return np.asarray(in_time & (during - options.defer * value[:, LATER] > threshold))

    def _vehicles(self, seen: Observations, values: Values) -> Array:
        return (values.of_real_power[:, NOW] > self._options.put_off) * PUT_OFF

    def _solar(self, seen: Observations, values: Values) -> Array:
        return (values.of_real_power[:, NOW] < -self._options.discharge) * SOLAR_OFF

    def _batteries(self, seen: Observations, values: Values) -> Array:
        """With `coming` the highest value ahead, discharge where

            value > discharge + wait · (1 − state of charge) · coming,

        and charge where  value < charge + refill · coming.
        """
        options, now = self._options, values.of_real_power[:, NOW]
        coming = values.of_real_power[:, SOON:].max(1).clip(min=0)
        discharges = now > options.discharge + options.wait * (1 - seen["charge"]) * coming
        charges = now < options.charge + options.refill * coming
        return np.where(discharges, DISCHARGE, charges * CHARGE)

    def _generators(self, seen: Observations, values: Values) -> Array:
        """The worst placed goes to the best free site, the next worst to the next best, and so on.

        A site's value is that in 9 hours, times the share of a generator's power that its load
        can take. To the generator that stands there, it has `stay` times the value in 3 hours on
        top. A move must gain `move`.
        """
        options, generators = self._options, self._problem.generators
        assert generators is not None
        usable = (values.net_load_kw / generators.kw.mean()).clip(0, 1)
        # One more site, with no value, is the depot: the index −1 reaches it.
        now, value = (
            np.pad(part, [(0, 0), (0, 0), (0, 1)])
            for part in (values.of_real_power[:, :SOON], values.of_real_power * usable)
        )
        site, env = seen["generator_site"].astype(np.int64), np.arange(len(value))[:, None]
        of_site = value[:, LATER].copy()
        of_staying = (of_site + options.stay * value[:, SOON])[env, site]
        of_staying[seen["travel_left"] > 0] = np.inf
        of_site[env, site] = of_site[:, -1] = -np.inf  # taken, or the depot
        rank = of_staying.argsort(1, kind="stable").argsort(1).clip(max=of_site.shape[1] - 1)
        goal = (-of_site).argsort(1, kind="stable")[env, rank]
        moves = of_site[env, goal] > of_staying + options.move
        return np.where(moves, FIRST_SITE + goal, (now[env, NOW, site] > options.run) * RUN)


def _by_hour(values: Array) -> Array:
    """A column (AHEAD, 1) in single precision, which keeps the large arrays in it too."""
    return values.astype(np.float32)[:, None]


def _hotter_to_come_c(seen: Observations) -> Array | float:
    """(envs, 1) by how much the hottest later day is above today; negative if all are cooler."""
    if "heat_wave" not in seen:
        return 0.0
    offset_c = seen["heat_wave"]
    today = (seen["hour"] // 24).astype(np.int64).clip(max=offset_c.shape[1] - 1)
    is_later = np.arange(offset_c.shape[1]) > today
    excess_c = np.where(is_later, offset_c - np.take_along_axis(offset_c, today, 1), -np.inf)
    return np.where(is_later.any(1), excess_c.max(1), 0)[:, None]
