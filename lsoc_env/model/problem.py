"""The Problem: all that is fixed, and that a dispatcher may know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from types import MappingProxyType

import numpy as np

from lsoc_env.base.arrays import Array, Record, columns, digest, fields, frozen
from lsoc_env.base.identity import identity
from lsoc_env.base.user_code import UserObject
from lsoc_env.demand.history import hour_of_day
from lsoc_env.demand.model import ERROR_BOUND, Demand
from lsoc_env.flow.network import Network, network_of
from lsoc_env.grid.defaults import feeder_centres
from lsoc_env.grid.model import Grid
from lsoc_env.model.added import Added
from lsoc_env.model.batteries import Batteries
from lsoc_env.model.budget import Budget
from lsoc_env.model.contracts import Contracts
from lsoc_env.model.core_part import CorePart, CoreResource, Stages
from lsoc_env.model.dollars import Dollars
from lsoc_env.model.end_charge import EndCharge
from lsoc_env.model.failures import Failures
from lsoc_env.model.generators import Generators
from lsoc_env.model.hazards import Hazards
from lsoc_env.model.heat import Heat
from lsoc_env.model.meters import Meters
from lsoc_env.model.objective import EdgeCosts, Weights, edge_costs
from lsoc_env.model.part import Part, StateVariable
from lsoc_env.model.rebound import Rebound
from lsoc_env.model.repair import Repair
from lsoc_env.model.solar import Solar
from lsoc_env.model.vehicles import Vehicles
from lsoc_env.model.voltages import Voltages
from lsoc_env.model.weather import Weather


@dataclass(frozen=True, repr=False)
class Problem(Record):
    """All that is fixed in a task and that a dispatcher may know, as read-only data.

    Take it from `env.unwrapped.problem` or from `make_problem`. It is immutable and picklable, and
    holds no random draw of any episode. A part that the task lacks is None. docs/environment.md
    lists the attributes that later releases keep; the others are internal.

    Attributes:
        grid: The network. `grid.loads.name` (loads,) and `grid.feeders.name` (feeders,) give the
            order of all arrays, and `grid.loads.power_factor` (loads,) is kW over kVA.
        contracts: The curtailment contracts. `load` (contracts,) has indices into the grid's loads.
            `n_levels`, `notice_hours` and the mean `compliance` are (contracts,) too. `levels`, as
            fractions of demand, and `dwell_hours` are (contracts, most levels).
        demand: Its `forecast_kva` (days, hours, loads) is the forecast of apparent power.
        failures: Its `hazard` (hours, feeders) is in failures per hour, `nearness`
            (feeders, feeders) is the multiple of it that an outage adds, and `scheduled`
            (hours + 1, feeders) marks the outages that are certain.
        weights: The weights of the paper's objective, as in the setting `weights`.
        vehicles: The charging hubs, with their `name`, `kw` and `load` (hubs,). `stay` (hubs,) has
            the hours from arrival to departure, and `since` (days, hours + 1, hubs) those since
            the last arrival. `usd_per_kwh` is the price of putting off a kWh for an hour.
        solar: The solar plants, with their `name`, `kw` and `load` (plants,). `sun`
            (days, hours + 1) is the share of its kW that a plant gives under a clear sky.
        batteries: The batteries, with their `name`, `kw`, `kwh` and `load` (batteries,), their
            one-way `efficiency`, and the price `usd_per_kwh` of discharging.
        generators: The mobile generators, with their `name` and `kw` (generators,), and the price
            `usd_per_kwh` of their fuel. `load` (sites,) has the loads to which they can go, and
            any journey takes `travel_hours`.
        dollars: The prices of the reward. Its `settings` has the keys of the setting `dollars`.
        rebound: The return of curtailed energy. Its `settings` has the `share` that returns.
        budget: Not None if each contract's hours are limited.
        weather: Not None if the task has a heat wave.
        end_charge: Not None if what is owed after the last hour is charged.
        transformers: Each one's `feeder` and `rating_kw` (transformers,), where the observation
            has `loading`.
        loss_factor: Internal. The paper's φ.
        rating_kva: Internal. (branches,) the ratings in kVA, of which an AC check tightens some.
        notes: Internal. What had to be assumed about a user's files.
        physical: Internal. Whether the observation is the raw state, without features.
        hazards: Internal. Each feeder's susceptibility to failure.
        repair: Internal. The times of repairs.
        voltages: Internal. The buses' voltages in the observation.
        is_ac: Internal. Whether flows are AC currents.
        version: Internal. That of the rules, as in the ids that end in -v1.
        added: Internal. The parts of the setting `parts`, each within its checks.
    """

    grid: Grid
    contracts: Contracts
    demand: Demand
    failures: Failures
    weights: Weights
    loss_factor: float
    rating_kva: Array
    notes: tuple[str, ...] = field(default=(), compare=False)
    physical: bool | None = None
    # The parts that the paper's world lacks, in the order in which they act within an hour.
    budget: Budget | None = None
    rebound: Rebound | None = None
    vehicles: Vehicles | None = None
    solar: Solar | None = None
    batteries: Batteries | None = None
    generators: Generators | None = None
    transformers: Heat | Meters | None = None
    hazards: Hazards | None = None
    repair: Repair | None = None
    weather: Weather | None = None
    dollars: Dollars | None = None
    end_charge: EndCharge | None = None
    voltages: Voltages | None = None
    is_ac: bool | None = None
    version: int | None = None
    added: tuple[Added, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        return f"Problem({self.grid!r}, {len(self.contracts)} contracts, {self.hours} hours)"

    @cached_property
    def hours(self) -> int:
        """T, the number of one-hour steps in an episode."""
        return int(self.demand.forecast_kva.shape[1])

    @cached_property
    def key(self) -> str:
        """A digest of the content, which is equal for equal Problems."""
        return digest(self, *(code.key for code in self._user_code))

    @cached_property
    def identity(self) -> str:
        """Stands for the content in what is stored. Unlike `key`, it holds on another machine."""
        return identity(self, *(leaf for code in self._user_code for leaf in code.parameters))

    def fresh_key(self) -> str:
        """Digest the content as it is now, since torch writes even to read-only arrays.

        Returns:
            A key for what is stored on the disk.
        """
        return digest(self, self.margin, self.costs, *(code.key for code in self._user_code))

    @cached_property
    def _user_code(self) -> list[UserObject]:
        """The parts whose classes are not ours, and so are no part of any cache's source."""
        subclassed = [p for p in self.parts if not type(p).__module__.startswith("lsoc_env.")]
        return [*map(UserObject, subclassed), *(added.code for added in self.added)]

    @property
    def added_parts(self) -> tuple[Part, ...]:
        """Your own parts, as the factories in the setting `parts` made them."""
        return tuple(added.part for added in self.added)

    @property
    def only_failures_vary(self) -> bool:
        """Whether a path of failures, which no action can change, settles a whole episode."""
        certain = self.demand.n_factors == 0 and len(self.demand.start) == 1 and not self.added
        return certain and self.is_plain and self.contracts.all_comply and not self.failures.stress

    @property
    def failures_are_fixed(self) -> bool:
        """Whether no action can change which feeders are out."""
        return not (self.failures.stress or any(part.changes_failures for part in self.parts))

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's world, with no part that acts."""
        return all(part.is_passive for part in self.parts)

    @property
    def flow(self) -> str:
        """The model of power flow, `"dc"` or `"ac"`."""
        return "ac" if self.is_ac else "dc"

    @cached_property
    def names_lost_load(self) -> bool:
        """Whether lost load is that of named loads, with the flows solved again without it."""
        return bool(self.is_ac or self.version)

    @property
    def heat(self) -> Heat | None:
        """The transformers' thermal model, or None if they store no heat."""
        return self.transformers if isinstance(self.transformers, Heat) else None

    @cached_property
    def parts(self) -> tuple[CorePart, ...]:
        """The parts that are on, in the order in which they act within an hour."""
        return (*(p for p in fields(self).values() if isinstance(p, CorePart)), *self.added)

    @cached_property
    def resources(self) -> tuple[CoreResource, ...]:
        """The parts that take actions, in the order of their entries."""
        return tuple(part for part in self.parts if isinstance(part, CoreResource))

    @cached_property
    def stages(self) -> Stages:
        """What the parts do in an hour, stage by stage."""
        return Stages.of(self.parts)

    @cached_property
    def prices(self) -> tuple[tuple[str, str, float], ...]:
        """Each price of each part, as its tally, its kind of cost and the dollars for a unit."""
        return tuple((name, *price) for p in self.parts for name, price in p.prices().items())

    @cached_property
    def entry_load(self) -> Array:
        """(entries,) the load of each entry of an action, or -1 for a unit that has none."""
        return frozen(np.hstack([self.contracts.load, *(r.unit_load for r in self.resources)]))

    @cached_property
    def controlled(self) -> Array:
        """(controlled,) the rising indices of the loads whose power an action can change."""
        return frozen(
            np.unique(np.hstack([self.contracts.load, *(r.load for r in self.resources)]))
        )

    @cached_property
    def n_choices(self) -> Array:
        """(entries,) the number of choices of each entry of an action."""
        more = [np.full(len(resource), resource.n_choices) for resource in self.resources]
        return frozen(np.concatenate([self.contracts.n_levels, *more]))

    @cached_property
    def action_slices(self) -> Mapping[str, slice]:
        """Maps each kind that the task has to the slice of its entries in an action.

        The kinds are `contracts`, `vehicles`, `solar`, `batteries` and `generators`, in this order.
        Those of your own resources follow.
        """
        sizes = {"contracts": len(self.contracts)} | {r.kind: len(r) for r in self.resources}
        ends = pairwise(accumulate(sizes.values(), initial=0))
        return MappingProxyType({kind: slice(*at) for kind, at in zip(sizes, ends, strict=True)})

    @property
    def own_variables(self) -> dict[str, StateVariable]:
        """The keys of the observation that hold the State, but for the parts'. None is a point."""
        contracts, load, n_factors = self.contracts, self.contracts.load, self.demand.n_factors
        most_locked = max(contracts.dwell_hours.max() - 1, 1)
        variables = {
            "hour": StateVariable(1, 0, self.hours, whole=True),
            "day": StateVariable(1, 0, max(len(self.demand.start) - 1, 1), whole=True),
            "feeders_out": StateVariable(len(self.grid.feeders.name), 0, 1, "feeder", whole=True),
            "notified": StateVariable(contracts.depth * len(load), 0, 1, "load", load),
            "locked": StateVariable(len(load), 0, most_locked, "load", load, whole=True),
        }
        if n_factors:
            variables["error_factors"] = StateVariable(n_factors, -ERROR_BOUND, ERROR_BOUND)
        return variables

    @cached_property
    def state_variables(self) -> Mapping[str, StateVariable]:
        """Maps each key of the observation that a part keeps to its `StateVariable`."""
        return MappingProxyType(
            {k: v for part in self.parts for k, v in part.state_variables().items()}
        )

    @cached_property
    def part_state_width(self) -> int:
        """The number of columns of `State.part_state`."""
        return sum(variable.size for variable in self.state_variables.values())

    def named(self, part_state: Array) -> dict[str, Array]:
        """Split `State.part_state` by name.

        Args:
            part_state: (..., part_state_width).

        Returns:
            A view (..., size) for each state variable.
        """
        return columns(part_state, {name: v.size for name, v in self.state_variables.items()})

    @cached_property
    def clock(self) -> Array:
        """(days, hours + 1) the local hour of the day."""
        return frozen((hour_of_day(self.demand.start)[:, None] + np.arange(self.hours + 1)) % 24)

    @property
    def feeder_xy(self) -> Array:
        """(feeders, 2) the middle of each feeder's transformers, in the grid's own coordinates."""
        return feeder_centres(self.grid)

    @cached_property
    def margin(self) -> Array:
        """(loads,) β − λψ, which is what a kVA served earns before losses and penalties."""
        return frozen(self.weights.revenue - self.weights.cost * self.grid.loads.power_factor)

    @cached_property
    def network(self) -> Network:
        """The grid's linear model of flow, DC or AC."""
        return network_of(self.grid, bool(self.is_ac))

    @cached_property
    def costs(self) -> EdgeCosts:
        """The losses and overload penalties of each edge, as functions of its flow."""
        radial = self.network.radial
        return edge_costs(self.grid, radial, self.weights, self.loss_factor, self.rating_kva)

    def served(self, out: Array) -> Array:
        """Find the loads that have a supply.

        Args:
            out: (envs, feeders) whether each is out.

        Returns:
            (envs, loads) booleans.
        """
        return self.network.supplied(out, self._suppliers)

    @cached_property
    def _suppliers(self) -> Array:
        return self.network.suppliers(self.network.loads).astype(np.float32)

    def overloaded(self, edge_flow: Array) -> Array:
        """Find the components that are past their rating.

        Args:
            edge_flow: (..., edges) in kW.

        Returns:
            (..., components) booleans.
        """
        return np.asarray(np.abs(edge_flow)[..., self.network.radial.edge] > self.costs.limit_kw)

    def net_kw(self, kva: Array) -> Array:
        """Turn demand into the real power that it takes from the grid.

        Args:
            kva: (..., loads) the demand in kVA.

        Returns:
            (..., loads) in kW, less each load's embedded generation.
        """
        return np.asarray(kva * self.grid.loads.power_factor - self.grid.loads.generation_kw)

    @cached_property
    def draw_parts(self) -> np.dtype[np.void]:
        """The named parts of a row of W. In version 0 their order fixes what a seed gives."""
        sizes = {
            "failure": len(self.grid.feeders.name),
            "sure_failure": 1,
            "error": self.demand.n_factors,
            "compliance": 0 if self.contracts.all_comply else len(self.contracts),
        } | {name: size for part in self.parts for name, size in part.draws().items()}
        return np.dtype([(name, float, (size,)) for name, size in sizes.items()])
