"""The raw state, laid out on the grid's graph of electrical neighbours. No flow is solved."""

from typing import Any

import numpy as np

from lsoc_env import InputError, Problem, SupplyGraph, action_masks
from policies.choices import DEPOT, FIRST_SITE, known_entries, known_slices
from policies.policy import Array, Observations

AHEAD = np.array([0, 2, 4, 7, 12])  # the hours whose forecast is read
#: The columns of each table.
WIDTHS = {
    "city": 12,
    "transformers": 10,
    "loads": 4,
    "contracts": 9,
    "vehicles": 2,
    "solar": 1,
    "batteries": 2,
    "generators": 2,
}


class GraphInputs:
    """Turns a batch's observations into tables (batch, rows, columns) of float32.

    What a task lacks reads as 0. A load's neighbours are the transformers that supply it, and a
    transformer's are those whose load it picks up.
    """

    def __init__(self, problem: Problem) -> None:
        if problem.transformers is None or not len(problem.transformers.feeder):
            raise InputError(
                "the graph network reads transformers' loadings: it needs a grid whose feeders "
                'have transformers, and observe = "physical"'
            )
        self.problem, self.graph = problem, SupplyGraph(problem)
        self._squared_supply = self.graph.supply.power(2)
        self._size = np.log1p(self.graph.peak_kw / np.median(self.graph.rating_kw))
        total = problem.demand.forecast_kva.sum(2)
        self._total = total / max(total.max(), 1e-9)
        #: Where each kind's units, or the generators' sites, stand among the controlled loads.
        self.at = {
            kind: np.searchsorted(problem.controlled, getattr(problem, kind).load)
            for kind in known_slices(problem)
        }
        self.n_choices = max(3, problem.contracts.levels.shape[1])
        #: The entries that it decides on. Those of a user's own resources follow, and stay idle.
        self.entries = known_entries(problem)
        choice, n_choices = np.arange(self.n_choices), problem.n_choices[self.entries, None]
        self._exists = choice < n_choices
        self._in_masks = n_choices.cumsum(0) - n_choices + choice * self._exists

    def __call__(self, seen: Observations) -> dict[str, Array]:
        """Also `live` (transformers), the masks `allowed`, and each generator's `site`."""
        masks = action_masks(self.problem, seen)
        dead = self.graph.dead(seen["feeders_out"])
        when = [seen[key][:, 0].astype(np.int64) for key in ("day", "hour")]
        tables = {"city": self._city(seen, dead, *when)} | self._grid(seen, dead)
        found = {
            name: np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)
            for name, columns in (tables | self._units(seen, *when)).items()
        }
        found["live"] = (~dead[:, self.graph.feeder]).astype(np.float32)
        found["allowed"] = self._allowed(seen, masks)
        if self.problem.generators:
            found["site"] = seen["generator_site"].astype(np.int64)
        return found

    def _city(self, seen: Observations, dead: Array, day: Array, hour: Array) -> list[Array]:
        problem, day, hour = self.problem, day[:, None], hour[:, None]
        hours = (hour + np.r_[-1, AHEAD]).clip(0, problem.hours - 1)
        demand = self._total[day, hours] * seen.get("demand_factor", 1)
        angle = 2 * np.pi / 24 * problem.clock[day, hour]
        return [
            5 * (demand[:, :1] - 0.85),
            *np.hsplit(5 * (demand[:, 1:] / demand[:, :1].clip(min=0.1) - 1), len(AHEAD)),
            np.sin(angle),
            np.cos(angle),
            ((problem.hours - hour) / 36).clip(max=2) - 1,
            ((problem.hours - hour) / 8).clip(max=1),
            (seen.get("ambient", 31) - 31) / 5 + 0 * hour,
            (8 * dead.mean(1, keepdims=True)).clip(max=3) - 1,
        ]

    def _grid(self, seen: Observations, dead: Array) -> dict[str, list[Array]]:
        graph, by_feeder = self.graph, np.zeros(dead.shape, np.float32)
        out, loading = dead[:, graph.feeder].astype(np.float32), seen["loading"].clip(max=2.5)
        of_feeders = np.log1p(seen.get("susceptibility", by_feeder))
        weakness = of_feeders[:, graph.feeder]
        hours_out = (seen.get("hours_out", by_feeder) / 14).clip(max=2)[:, graph.feeder]
        # Where load is shed at the limit, the loading before that tells how much is too much.
        wanted = seen.get("loading_before_shedding", loading).clip(max=2.5)
        transformers = [
            3 * (wanted - 1),
            (seen.get("oil", 100) - 100) / 20,
            (seen.get("hot_spot", 125) - 125) / 20,
            weakness,
            graph.on_mesh,
            seen.get("error_factors", by_feeder)[:, :1] / 2,
            *(
                2 * (graph.pickup @ column.T).T
                for column in (out * loading, out, hours_out, (1 - out) * loading * weakness)
            ),
        ]
        direct = graph.load_feeder >= 0
        live = (graph.supply @ (1 - out).T).T + direct * ~dead[:, graph.load_feeder]
        risk = (self._squared_supply @ weakness.T).T
        loads = [
            live / (graph.supply.sum(1) + direct).clip(min=1e-3) - 1,
            live == 0,
            risk + direct * of_feeders[:, graph.load_feeder],
            self._size,
        ]
        return {"transformers": transformers, "loads": loads}

    def _units(self, seen: Observations, day: Array, hour: Array) -> dict[str, list[Array]]:
        problem, contracts = self.problem, self.problem.contracts
        levels = seen["notified"].reshape(len(day), -1, len(contracts.load))
        tables: dict[str, list[Any]] = {
            "contracts": [
                *(2 * level for level in (levels[:, 0], levels.mean(1, float), levels[:, -1])),
                seen["locked"] / 3,
                np.minimum(seen.get("hours_left", 24), 24) / 6 - 1,
                seen.get("rebound_due_kwh", 0) / self.graph.peak_kw[self.at["contracts"]],
                contracts.notice_hours / 2 - 1,
                contracts.dwell_hours[:, -1] / 4 - 1,
                contracts.levels[:, -1] * contracts.compliance - 0.75,
            ]
        }
        if hubs := problem.vehicles:
            later = hubs.stay - hubs.since[day, hour]
            tables["vehicles"] = [seen["owed_kwh"] / hubs.kw / 4, later.clip(min=0) / 8]
        if solar := problem.solar:
            light = solar.sun[day, hour][:, None] * (1 - seen["cloud"])
            tables["solar"] = [light * np.ones(len(solar.kw))]
        if units := problem.batteries:
            tables["batteries"] = [2 * seen["charge"] - 1, np.log(units.kwh / units.kw / 4)]
        if problem.generators:
            tables["generators"] = [seen["travel_left"] / 3, seen["generator_site"] == DEPOT]
        return tables

    def _allowed(self, seen: Observations, masks: Array) -> Array:
        """(batch, entries, choices). A generator's third choice is to go."""
        allowed = masks[:, self._in_masks] & self._exists
        if self.problem.generators:
            of_generators = allowed[:, self.problem.action_slices["generators"]]
            of_generators[..., FIRST_SITE:] = False
            of_generators[..., FIRST_SITE] = seen["travel_left"] == 0
        return np.ascontiguousarray(allowed)
