"""A compact graph: transformers and controlled loads, joined where they are electrically near."""

import numpy as np
from gymnasium import spaces
from scipy import sparse

from lsoc_env.base.arrays import Array, frozen
from lsoc_env.base.errors import InputError
from lsoc_env.engine.observation import Observer
from lsoc_env.graph.buses import GENERATORS, WHOLE_CITY, numbered, unit_sizes
from lsoc_env.model.generators import DEPOT
from lsoc_env.model.observed import as_batch, check_observation, is_batch
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation

NEIGHBOURS = 16  # transformers, to a load or to a transformer
LEAST_SHARE = 1e-3

Columns = dict[str, Array]  # each (batch, nodes), or (nodes,) if it is fixed


class SupplyGraph:
    """Lays observations out on a compact graph of transformers and controlled loads.

    The loads are `problem.controlled`, and units at one load are summed. The edges are those of the
    intact grid, so they are attributes and no part of an observation. In the tables, sizes, ratings
    and forecasts are in multiples of the median transformer's rating.

    Args:
        problem: The task's Problem, as in `env.unwrapped.problem`.

    Attributes:
        supply: (loads, transformers), sparse. The share of a load's kW that each of its 16
            electrically nearest transformers carries.
        pickup: (transformers, transformers), sparse. The loading that the row's transformer gains,
            for a unit of loading on the column's, when that one opens.
        action_load: (entries,) the load of each entry of the action; -1 for a mobile generator.
        site_load: (sites,) the loads to which generators can be sent, in the order of the choices.
        feeder: (transformers,) the index of each one's feeder.
        rating_kw: (transformers,) the flow in kW at which each has a loading of 1.
        on_mesh: (transformers,) whether each feeds a mesh. It is false in a task without heat.
        load_feeder: (loads,) the feeder of a load that hangs on one directly, or else -1.
        peak_kw: (loads,) the peak of each load's forecast, in kW.
        transformer_features: The names of the columns of `transformers`.
        load_features: The names of the columns of `loads`.
        global_features: The names of the columns of `u`.
    """

    def __init__(self, problem: Problem) -> None:
        network, controlled, fleet = problem.network, problem.controlled, problem.generators
        self._problem, every = problem, np.arange(len(network.radial.transformers))
        if not len(every):
            raise InputError("the compact graph needs a grid whose feeders have transformers")
        self.feeder, self.rating_kw = network.transformer_feeder, problem.costs.limit_kw[every]
        self.on_mesh = problem.heat.lost_per_kw > 1 if problem.heat else np.zeros(len(every), bool)
        self.load_feeder = network.load_feeder[controlled]
        kw = (problem.demand.forecast_kva * problem.grid.loads.power_factor)[..., controlled]
        self.peak_kw = kw.max((0, 1)).clip(min=1e-6)
        self.supply = _nearest(problem, controlled)
        picked_up = _nearest(problem, len(network.loads) + every, every)
        pickup = picked_up * self.rating_kw[:, None] / self.rating_kw
        self.pickup = sparse.csr_array(pickup.T, dtype=np.float32)

        # Each load's place among the controlled ones, or -1. The last entry is for the index -1.
        self._place = np.full(len(network.loads) + 1, -1)
        self._place[controlled] = np.arange(len(controlled))
        self.site_load = frozen(self._place[fleet.load] if fleet else every[:0])
        self.action_load = frozen(self._place[problem.entry_load])

        self._unit_kw = float(np.median(self.rating_kw))
        self._forecast = (kw / self._unit_kw).astype(np.float32)
        contracts = "curtailable", problem.contracts.load, np.ones(1)
        self._fixed_loads = {
            name: self._summed(self._place[loads], size[None])
            for name, loads, size in (contracts, *unit_sizes(problem, self._unit_kw))
        }
        self._fixed_transformers = {"rating": self.rating_kw / self._unit_kw}
        self._variables = Observer(problem).variables
        tables = self._columns({k: np.full((1, v.size), v.low) for k, v in self._variables.items()})
        self.transformer_features, self.load_features, self.global_features = map(tuple, tables)
        self._shapes = {
            "transformers": (len(every), len(self.transformer_features)),
            "loads": (len(controlled), len(self.load_features)),
            "u": (1, len(self.global_features)),
        }

    def __call__(self, observation: Observation) -> dict[str, Array]:
        """Lay out one observation or a batch.

        Args:
            observation: One env's or a vector env's, with no wrapper's changes.

        Returns:
            A dict of the tables `transformers` (transformers, features), `loads` (loads, features)
            and `u` (1, features). For a batch, each leads with an axis of envs.
        """
        check_observation(self._problem, observation)
        seen = observation if is_batch(observation) else as_batch(observation)
        found = {}
        for (name, shape), columns in zip(self._shapes.items(), self._columns(seen), strict=True):
            table = np.empty((len(seen["hour"]), *shape), np.float32)
            for at, column in enumerate(columns.values()):
                table[..., at] = column
            found[name] = table if seen is observation else table[0]
        return found

    def space(self) -> spaces.Dict:
        """Describe what a call returns.

        Returns:
            The `Dict` space of one env's graph.
        """
        return spaces.Dict({k: spaces.Box(-np.inf, np.inf, v) for k, v in self._shapes.items()})

    def dead(self, feeders_out: Array) -> Array:
        """Find the feeders that are out and that no tie picks up.

        Args:
            feeders_out: (feeders,) as in an observation, or (envs, feeders).

        Returns:
            (feeders,) booleans, or (envs, feeders).
        """
        return self._problem.network.dead(feeders_out > 0.5)

    def _summed(self, at: Array, values: Array) -> Array:
        """(batch, loads) from the `values` (batch, units) of units that stand `at` those loads."""
        n_loads, batch = len(self.peak_kw), len(values)
        flat = np.arange(0, batch * n_loads, n_loads)[:, None] + at
        weights = values if values.shape == flat.shape else np.broadcast_to(values, flat.shape)
        return np.bincount(flat.ravel(), weights.ravel(), batch * n_loads).reshape(batch, n_loads)

    def _columns(self, seen: Observation) -> tuple[Columns, Columns, Columns]:
        """Those of the transformers, of the loads and of the whole."""
        problem, controlled = self._problem, self._problem.controlled
        day, hour = seen["day"][:, 0].astype(int), seen["hour"][:, 0].astype(int)
        forecast = self._forecast[day, np.minimum(hour, problem.hours - 1)]
        loads = self._fixed_loads | {"forecast": forecast * seen.get("demand_factor", 1)}
        transformers, common = dict(self._fixed_transformers), dict[str, Array]()
        for key in sorted(seen.keys() - GENERATORS):
            values, variable = seen[key], self._variables.get(key, WHOLE_CITY)
            if variable.of == "load":
                at = self._place[:-1] if variable.at is None else self._place[variable.at]
                rows = values.reshape(len(values), -1, len(at))[..., at >= 0].swapaxes(0, 1)
                loads |= numbered(key, [self._summed(at[at >= 0], row) for row in rows])
            elif variable.of == "feeder":
                transformers[key] = values.take(self.feeder, 1)
            elif variable.of == "bus":
                loads[key] = values[:, problem.grid.loads.bus[controlled]]
            elif variable.of == "transformer":
                transformers[key] = values
            else:
                common |= numbered(key, list(values.T[..., None]))
        if problem.generators:
            site, left = (seen[key] for key in GENERATORS)
            sent, at = site != DEPOT, self.site_load[site.astype(int)]
            loads["generators_size"] = self._summed(
                at, sent * problem.generators.kw / self._unit_kw
            )
            loads["travel_left"] = self._summed(at, left)
            common["generators_at_depot"] = 1 - sent.sum(1, keepdims=True) / sent.shape[1]
        return transformers, loads, common


def _nearest(problem: Problem, inputs: Array, opened: Array | None = None) -> sparse.csr_array:
    """(inputs, transformers): the largest shares of a kW at each, in the intact grid."""
    n, blocks = len(problem.network.radial.transformers), []
    for rows in np.split(np.arange(len(inputs)), range(256, len(inputs), 256)):
        shares = problem.network.intact.block(inputs[rows])[:, :n].real.clip(min=0)
        if opened is not None:  # what the others pick up when this one opens
            at = np.arange(len(rows)), opened[rows]
            shares, shares[at] = shares / (1 - shares[at]).clip(min=1e-3)[:, None], 0
        least = np.sort(shares, axis=1)[:, -NEIGHBOURS:][:, :1]
        blocks.append(sparse.csr_array(shares * (shares >= least.clip(min=LEAST_SHARE))))
    return sparse.csr_array(sparse.vstack(blocks), dtype=np.float32)
