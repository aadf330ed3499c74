"""The Problem: all that is fixed, and that a dispatcher may know."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lsoc_env.base.arrays import Array, Record, digest, frozen
from lsoc_env.demand.model import Demand
from lsoc_env.flow.network import Network, network_of
from lsoc_env.grid.model import Grid
from lsoc_env.model.contracts import Contracts
from lsoc_env.model.failures import Failures
from lsoc_env.model.objective import EdgeCosts, Weights, edge_costs


@dataclass(frozen=True, repr=False)
class Problem(Record):
    """Immutable and picklable. It holds no random draw of any episode."""

    grid: Grid
    contracts: Contracts
    demand: Demand
    failures: Failures
    weights: Weights
    loss_factor: float  # φ
    rating_kva: Array  # (branches,) as the objective takes them; an AC check tightens some
    notes: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        return f"Problem({self.grid!r}, {len(self.contracts)} contracts, {self.hours} hours)"

    @cached_property
    def hours(self) -> int:
        """T, the number of steps in an episode."""
        return int(self.demand.forecast_kva.shape[1])

    @cached_property
    def key(self) -> str:
        return digest(self)

    @property
    def only_failures_vary(self) -> bool:
        """Whether a path of failures, which no action can change, settles a whole episode."""
        certain = self.demand.n_factors == 0 and len(self.demand.start) == 1
        return certain and self.contracts.all_comply and self.failures.stress == 0

    @cached_property
    def margin(self) -> Array:
        """(loads,) β − λψ: what a kVA served earns, before losses and penalties."""
        return frozen(self.weights.revenue - self.weights.cost * self.grid.loads.power_factor)

    @cached_property
    def network(self) -> Network:
        return network_of(self.grid)

    @cached_property
    def costs(self) -> EdgeCosts:
        radial = self.network.radial
        return edge_costs(self.grid, radial, self.weights, self.loss_factor, self.rating_kva)

    def overloaded(self, flow_kw: Array) -> Array:
        """Which components (..., components) these edge flows take past their rating."""
        return np.asarray(np.abs(flow_kw)[..., self.network.radial.edge] > self.costs.limit_kw)

    def net_kw(self, kva: Array) -> Array:
        """The real power (..., loads) that this demand takes from the grid."""
        return np.asarray(kva * self.grid.loads.power_factor - self.grid.loads.generation_kw)

    @cached_property
    def draw_parts(self) -> np.dtype[np.void]:
        """The named parts of a row of W. Their order fixes what a seed gives: add to the end."""
        sizes = {
            "failure": len(self.grid.feeders.name),
            "sure_failure": 1,
            "error": self.demand.n_factors,
            "compliance": 0 if self.contracts.all_comply else len(self.contracts),
        }
        return np.dtype([(name, float, (size,)) for name, size in sizes.items()])
