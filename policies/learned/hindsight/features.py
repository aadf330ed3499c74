"""What the network reads: the state and the predicted loadings, on the graph of neighbours."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from lsoc_env import InputError, Problem, Sensitivities, SupplyGraph
from policies.choices import DEPOT, known_slices
from policies.policy import Array, Observations

AHEAD = np.array([0, 3, 8])  # the hours for which loadings are predicted
FORECAST_AHEAD = np.array([0, 2, 5, 8, 12, 18])  # and those for which the city's forecast is read
WIDTHS = {"city": 19, "transformers": 17, "loads": 15}  # the columns of each table
# Event's own figures. They only give the inputs their shape, so other tasks need none of theirs.
LIMIT, USUAL_OIL_C = 1.33, 90  # about the loading that can be carried for long
BASE_HAZARD, HAZARD_PER_AGEING = 0.004, 4e-5
REPAIR_HOURS, REPAIR_SPREAD = 14, 0.5
BUDGET_HOURS = 12


class Inputs(NamedTuple):
    """Single precision. Nodes come first, so that one sparse product pools a whole batch."""

    city: Any  # (batch, columns)
    transformers: Any  # (transformers, batch, columns)
    loads: Any  # (controlled loads, batch, columns)
    live: Any  # (transformers, batch, 1): 1, or 0 on a dead feeder
    per_live: Any  # (controlled loads, batch, 1): 1 / the share of its supply that is live


class Outlook(NamedTuple):
    """(batch, controlled loads) in the hour about to be played."""

    served: Array
    net_load_kw: Array


class _Feeders(NamedTuple):
    """(batch, feeders)."""

    dead: Array
    risk: Array  # the hazard of a live one, in units of BASE_HAZARD
    stays_out: Array  # the chance that a dead one is still out in 6 hours


class Features:
    """Turns a batch's observations into `Inputs`. What a task lacks reads as Event's usual."""

    def __init__(self, problem: Problem) -> None:
        if problem.heat is None or problem.transformers is None:
            raise InputError("learned: reads transformers' heat, so it needs a task such as Event")
        self.problem, self.graph = problem, SupplyGraph(problem)
        graph, n_feeders = self.graph, len(problem.grid.feeders.name)
        self._model = Sensitivities(problem, loads=problem.controlled)
        #: Where each kind's units, or the generators' sites, stand among the controlled loads.
        self.at = {
            kind: np.searchsorted(problem.controlled, getattr(problem, kind).load)
            for kind in known_slices(problem)
        }
        total = problem.demand.forecast_kva.sum(2)
        self._demand = total / max(total.max(), 1e-9)
        self._on_feeder = np.eye(n_feeders, dtype=np.float32)[graph.feeder]
        # (feeders, transformers) the loading that each gains when a feeder at its rating fails.
        self._pickup = (graph.pickup @ self._on_feeder).T * (1 - self._on_feeder.T)
        # (feeders, loads) each feeder's share of a load's supply.
        direct = graph.load_feeder == np.arange(n_feeders)[:, None]
        shares = (graph.supply @ self._on_feeder).T + direct
        self._shares = (shares / shares.sum(0).clip(min=1e-9)).astype(np.float32)
        # (transformers, loads) the loading that a kW less at a load takes off.
        self._relief = sparse.csr_array(graph.supply.T / graph.rating_kw[:, None], dtype=np.float32)
        self._unit_kw = float(np.median(graph.rating_kw))

    def __call__(self, seen: Observations) -> tuple[Inputs, Outlook]:
        predicted, feeders = self._model.predict(seen, AHEAD), self._feeders(seen)
        loading, controlled = predicted.loading, self.problem.controlled
        net_load_kw = predicted.net_load_kw[..., controlled]
        served = predicted.served[:, controlled]
        # Each load's relief factor: how much a kW less there helps the transformers near the limit.
        memory = (0.72**AHEAD).astype(np.float32)[:, None]
        warmth = 0.023 * memory * (seen["oil"][:, None] - USUAL_OIL_C)
        weight = 0.5 + 0.5 * np.tanh((loading + warmth - LIMIT) / 0.15)
        relief = predicted.gradient(weight * (weight > 0.02) * self._model.rating_kw).real_power

        parked_kw, sent_kw = self._generators_kw(seen)
        live_share = (1 - feeders.dead) @ self._shares
        per_live = 1 / live_share.clip(min=0.05)
        loads = [
            *(2 * np.sqrt(relief.clip(min=0))).swapaxes(0, 1),
            *(net_load_kw[:, [0, -1]] / self._unit_kw).clip(0, 3).swapaxes(0, 1),
            2 * (live_share - 1),
            ~served,
            # The hazard of the feeders that it depends on most, and how long its dead ones stay so.
            np.log1p((feeders.risk @ self._shares**4) * per_live**4),
            ~served * (feeders.stays_out @ self._shares),
            2 * feeders.stays_out @ self._shares,
            self.graph.load_feeder >= 0,
            parked_kw / self._unit_kw,
            sent_kw / self._unit_kw,
            *self._contracts(seen),
        ]
        inputs = Inputs(
            self._city(seen, feeders, loading),
            _table(self._transformers(seen, feeders, loading, parked_kw + sent_kw)),
            _table(loads),
            _table([1 - feeders.dead[:, self.graph.feeder]]),
            _table([per_live]),
        )
        return inputs, Outlook(served, net_load_kw[:, 0])

    def _feeders(self, seen: Observations) -> _Feeders:
        dead = self.graph.dead(seen["feeders_out"]).astype(np.float32)
        ageing = np.exp(15000 / 383 - 15000 / (seen["hot_spot"] + 273)) @ self._on_feeder
        risk = seen.get("susceptibility", 1) + HAZARD_PER_AGEING / BASE_HAZARD * ageing
        hours_out = seen.get("hours_out", 0 * dead).clip(1, 100)
        now, later = (
            ndtr(-np.log(hours / REPAIR_HOURS) / REPAIR_SPREAD)
            for hours in (hours_out, hours_out + 6)
        )
        return _Feeders(dead, (1 - dead) * risk, dead * later / now)

    def _city(self, seen: Observations, feeders: _Feeders, loading: Array) -> Array:
        problem, day, hour = self.problem, seen["day"].astype(int), seen["hour"].astype(int)
        demand = self._demand[day, (hour + FORECAST_AHEAD).clip(max=problem.hours - 1)]
        hours_to_go, angle = problem.hours - hour, 2 * np.pi / 24 * problem.clock[day, hour]
        # How much hotter than usual today and the next two days are. Past the end it is cool.
        heat_wave = seen.get("heat_wave", np.zeros((len(day), -(-problem.hours // 24))))
        heat_wave = np.pad(heat_wave, [(0, 0), (0, 3)], constant_values=-4)
        columns = [
            np.ones(hour.shape),
            5 * (demand * seen.get("demand_factor", 1) - 0.85),
            np.sin(angle),
            np.cos(angle),
            (hours_to_go / 36).clip(max=2) - 1,
            2 * (hours_to_go / 12).clip(max=1) - 2,
            np.take_along_axis(heat_wave, hour // 24 + np.arange(3), 1) / 2,
            (10 * feeders.stays_out.mean(1, keepdims=True)).clip(max=3) - 0.5,
            np.log(feeders.risk.mean(1, keepdims=True) + 0.1),
            np.log1p(100 * (loading - 1).clip(min=0).mean(2)) - 1,
        ]
        return np.hstack(columns, dtype=np.float32)

    def _transformers(
        self, seen: Observations, feeders: _Feeders, loading: Array, generators_kw: Array
    ) -> list[Array]:
        problem, day, hour = self.problem, seen["day"].astype(int), seen["hour"].astype(int)
        coming_day = self._demand[day, (hour + np.arange(24)).clip(max=problem.hours - 1)]
        to_peak = coming_day.max(1, keepdims=True) / coming_day[:, :1].clip(min=0.1)
        at_peak = loading[:, :1] * to_peak.astype(np.float32)[..., None]
        help_kw = generators_kw, *self._help_kw(seen)
        wanted = seen.get("loading_before_shedding", seen["loading"])[:, None]
        return [
            *(4 * (np.hstack([wanted, loading, at_peak]).clip(0.5, 2.2) - 1.1)).swapaxes(0, 1),
            (seen["oil"] - 95) / 12,
            (seen["hot_spot"] - 120) / 20,
            np.log1p(feeders.risk)[:, self.graph.feeder],
            self.graph.on_mesh,
            # What the next failure may add to its loading, and what repairs will take off.
            np.log1p(feeders.risk @ self._pickup),
            np.log1p(10 * feeders.risk @ self._pickup**3),
            4 * feeders.dead @ self._pickup,
            4 * feeders.stays_out @ self._pickup,
            # The help that it can count on.
            *(4 * (self._relief @ kw.T).T for kw in help_kw),
        ]

    def _help_kw(self, seen: Observations) -> Array:
        """(3, batch, controlled loads) less the budgets spent, contracts in use, and batteries."""
        found = np.zeros((3, len(seen["hour"]), len(self.problem.controlled)), np.float32)
        at, peak_kw = self.at["contracts"], self.graph.peak_kw[self.at["contracts"]]
        left = np.minimum(seen.get("hours_left", BUDGET_HOURS) / BUDGET_HOURS, 1)
        found[0][:, at] = (left - 1) * peak_kw
        found[1][:, at] = seen["notified"][:, -len(at) :] * peak_kw
        if batteries := self.problem.batteries:
            np.add.at(found[2].T, self.at["batteries"], (seen["charge"] * batteries.kw).T)
        return found

    def _generators_kw(self, seen: Observations) -> Array:
        """(2, batch, controlled loads) of the generators that stand there, and that are coming."""
        found = np.zeros((2, len(seen["hour"]), len(self.problem.controlled)), np.float32)
        if fleet := self.problem.generators:
            site, env = seen["generator_site"].astype(int), np.arange(found.shape[1])[:, None]
            where = (seen["travel_left"] > 0).astype(int), env, self.at["generators"][site]
            np.add.at(found, where, fleet.kw * (site != DEPOT))
        return found

    def _contracts(self, seen: Observations) -> Array:
        """(2, batch, controlled loads) what each contract adds to the predicted loadings."""
        at = self.at["contracts"]
        found = np.zeros((2, len(seen["hour"]), len(self.problem.controlled)), np.float32)
        found[0][:, at] = seen["notified"][:, -len(at) :] * np.minimum(seen["locked"], 2)
        found[1][:, at] = seen.get("rebound_due_kwh", 0) / self.graph.peak_kw[at]
        return found


def _table(columns: list[Array]) -> Array:
    """(nodes, batch, columns) from columns that broadcast to (batch, nodes)."""
    return np.ascontiguousarray(np.array(np.broadcast_arrays(*columns), np.float32).T)
