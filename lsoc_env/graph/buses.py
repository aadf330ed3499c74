"""The grid as a graph of buses and branches, and observations laid out on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from lsoc_env.base.arrays import Array, frozen
from lsoc_env.engine.observation import Observer
from lsoc_env.grid.model import KINDS
from lsoc_env.model.generators import DEPOT
from lsoc_env.model.observed import as_batch, check_observation
from lsoc_env.model.part import StateVariable
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation

GENERATORS = ("generator_site", "travel_left")
WHOLE_CITY = StateVariable(1, 0, 1)  # for a key that a wrapper has added


class GridGraph:
    """Lays observations out on the graph of all buses and branches.

    It has a node for each bus, and two edges for each branch: all forward, and then all backward.
    The same task has the same columns on every grid, given equal notice times. Units at one bus
    are summed. Sizes, ratings and loads are in multiples of the mean load.

    Args:
        problem: The task's Problem, as in `env.unwrapped.problem`.

    Attributes:
        edge_index: (2, edges) the buses that each edge joins.
        action_node: (entries,) the bus of each entry of the action; -1 for a mobile generator.
        site_node: (sites,) the buses to which generators can be sent, in the order of the choices.
        node_features: The names of the columns of `x`.
        edge_features: The names of the columns of `edge_attr`.
        global_features: The names of the columns of `u`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, grid, bus = problem, problem.grid, problem.grid.loads.bus
        ends = np.array([grid.branches.start, grid.branches.end], np.int64)
        self.edge_index = frozen(np.hstack([ends, ends[::-1]]))
        self.action_node = frozen(np.append(bus, -1)[problem.entry_load])
        self.site_node = frozen(bus[problem.generators.load] if problem.generators else bus[:0])

        self._unit_kva = max(float(problem.demand.forecast_kva.mean()), 1e-9)
        self._fixed_nodes = {
            "kv": grid.buses.kv,
            "is_source": self._at(grid.sources.bus, 1),
            "curtailable": self._at(bus[problem.contracts.load], 1),
        }
        for name, loads, kw in unit_sizes(problem, self._unit_kva):
            self._fixed_nodes[name] = self._at(bus[loads], kw)
        self._fixed_edges = {
            **{f"is_{kind}": grid.feeders.kind == at for at, kind in enumerate(KINDS)},
            "log_reactance": np.log10(grid.branches.x),
            "rating": grid.branches.rating_kva / self._unit_kva,
        }
        self._variables = Observer(problem).variables
        lowest = {key: np.full(v.size, v.low) for key, v in self._variables.items()}
        nodes, edges, common = self._columns(lowest)
        self.node_features, self.global_features = tuple(nodes), tuple(common)
        self.edge_features = (*edges, "is_backward")

    def __call__(self, observation: Observation) -> dict[str, Array]:
        """Lay out one observation.

        Args:
            observation: One env's, with no wrapper's changes.

        Returns:
            A dict with PyTorch Geometric's names, which are `x` (buses, features),
            `edge_index` (2, edges), `edge_attr` (edges, features) and `u` (1, features).
        """
        check_observation(self._problem, as_batch(observation))
        nodes, edges, common = self._columns(observation)
        n_branches = self.edge_index.shape[1] // 2
        edge_attr = np.zeros((2, n_branches, len(self.edge_features)), np.float32)
        edge_attr[..., :-1], edge_attr[1, :, -1] = np.transpose(list(edges.values())), 1
        return {
            "x": np.array(list(nodes.values()), np.float32).T.copy(),
            "edge_index": self.edge_index.copy(),
            "edge_attr": edge_attr.reshape(2 * n_branches, -1),
            "u": np.array([list(common.values())], np.float32),
        }

    def space(self) -> spaces.Dict:
        """Describe what a call returns.

        Returns:
            The `Dict` space of one env's graph.
        """
        n_nodes, n_edges = len(self._problem.grid.buses.name), self.edge_index.shape[1]
        shapes = {
            "x": (n_nodes, len(self.node_features)),
            "edge_attr": (n_edges, len(self.edge_features)),
            "u": (1, len(self.global_features)),
        }
        boxes: dict[str, Any] = {k: spaces.Box(-np.inf, np.inf, v) for k, v in shapes.items()}
        return spaces.Dict(boxes | {"edge_index": spaces.Box(0, n_nodes, (2, n_edges), np.int64)})

    def _at(self, buses: Array, values: Any) -> Array:
        n_buses = len(self._problem.grid.buses.name)
        return np.bincount(buses, np.broadcast_to(values, buses.shape), n_buses)

    def _columns(self, seen: Observation) -> tuple[dict[str, Any], ...]:
        """Those of the nodes, of the branches and of the whole."""
        problem, grid = self._problem, self._problem.grid
        bus, transformers = grid.loads.bus, problem.network.radial.transformers
        hour = min(int(seen["hour"][0]), problem.hours - 1)
        error = seen.get("error_factors", np.zeros(0))
        kva = problem.demand.actual_kva(int(seen["day"][0]), hour, error)
        kva = kva * seen.get("demand_factor", 1) / self._unit_kva
        nodes, edges = self._fixed_nodes | {"load": self._at(bus, kva)}, dict(self._fixed_edges)
        common: dict[str, Any] = {}
        for key in sorted(seen.keys() - GENERATORS):
            values, variable = seen[key], self._variables.get(key, WHOLE_CITY)
            if variable.of == "load":
                at = bus if variable.at is None else bus[variable.at]
                nodes |= numbered(key, [self._at(at, row) for row in values.reshape(-1, len(at))])
            elif variable.of == "feeder":
                edges[key] = np.append(values, 0)[grid.feeders.of_branch]
            elif variable.of == "bus":
                nodes[key] = values
            elif variable.of == "transformer":
                edges[key] = np.zeros(len(grid.branches.x))
                edges[key][transformers] = values[: len(transformers)]
            else:
                common |= numbered(key, list(values))
        if problem.generators:
            site, left = (seen[key] for key in GENERATORS)
            sent, size = site != DEPOT, problem.generators.kw / self._unit_kva
            at = self.site_node[site[sent].astype(int)]
            nodes["generators_size"], nodes["travel_left"] = (
                self._at(at, v[sent]) for v in (size, left)
            )
            common["generators_at_depot"] = (~sent).mean()
        return nodes, edges, common


def unit_sizes(problem: Problem, unit_kw: float) -> Iterator[tuple[str, Array, Array]]:
    """A column for each kind of resource: its name, its loads and the value at each."""
    for units in problem.resources:
        if units.moves:
            yield "is_site", units.load, np.ones(len(units.load))
        else:
            stands = units.unit_load >= 0
            yield f"{units.kind}_size", units.unit_load[stands], units.kw[stands] / unit_kw


def numbered(key: str, rows: list[Any]) -> dict[str, Any]:
    return {key: rows[0]} if len(rows) == 1 else {f"{key}_{n}": row for n, row in enumerate(rows)}
