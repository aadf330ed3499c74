"""What a part of the world is: something that a setting turns on, with a state of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, Record

NamedArrays = Mapping[str, Array]


class StateVariable(NamedTuple):
    """An array that a part keeps in the State, and so a key of the observation.

    Its bounds take in 0, with which libraries pad.
    """

    size: int
    low: float
    high: float
    load: Array | None = None  # (size,) the load that each entry belongs to, if any
    feeder: Array | None = None  # or its feeder
    by_bus: bool = False  # or there is one entry for each bus
    whole: bool = False  # whether it holds whole numbers alone


@dataclass(slots=True)
class Hour:
    """The hour being played. Parts read it and write to it in turn; arrays lead with the batch."""

    index: Array
    day: Array
    out: Array  # (feeders,)
    dead: Array  # (feeders,) those of them that no tie picks up
    draws: Array  # W, by name
    part_state: NamedArrays  # by name. Each part brings its variables up to the next hour.
    tally: NamedArrays  # the hour's kWh and counts, by name
    served: Array  # (loads,) which have a source
    levels: Array  # (curtailable,) in force
    shed_kw: Array  # (curtailable,)
    rebound_kw: Array  # (curtailable,)
    net_load_kw: Array  # (loads,) what each takes from the grid. Resources change it.
    edge_size: Array  # (edges,) |flow|, known once the resources have run
    susceptibility: Array  # (feeders,) multiplies the base hazard, where a part sets it
    hazard: Array  # (feeders,) is added to it
    next_out: Array  # (feeders,) known once the risks have run


class Part(Record):
    #: What it counts in each hour.
    tallies: ClassVar[tuple[str, ...]] = ()
    #: Those of them that are load lost.
    losses: ClassVar[tuple[str, ...]] = ()

    def state_variables(self) -> Mapping[str, StateVariable]:
        return {}

    def draws(self) -> Mapping[str, tuple[int, float]]:
        """Its parts of a row of W: the size of each, and its value in a supposed scenario."""
        return {}

    def prices(self) -> Mapping[str, tuple[str, float]]:
        """For its tallies that cost money: the kind of cost, and the dollars for a unit."""
        return {}

    def start(self, part_state: NamedArrays, day: Array, draws: Array) -> None:
        """Set its state variables at hour 0, where they are not zero."""

    def owed_kwh(self, part_state: NamedArrays, day: Array) -> Array:
        """(batch, units) what this state at an episode's end leaves to be supplied later."""
        return np.zeros((len(day), 1))

    def run(self, hour: Hour) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Resource(Part):
    """Units that the action controls, with an entry for each. Choice 0 is to do nothing."""

    kind: ClassVar[str]
    name: Array  # (units,)
    load: Array  # (places,) the loads at which they can give or take power
    kw: Array  # (units,)

    def __len__(self) -> int:
        return len(self.name)

    @property
    def n_choices(self) -> int:
        raise NotImplementedError

    def allowed(self, part_state: NamedArrays, day: Array, hour: Array) -> Array:
        """(batch, units, choices): what its own state allows. See `state.allowed_choices`."""
        raise NotImplementedError

    def act(self, hour: Hour, action: Array, rejected: Array) -> None:
        """Carry out `action` (batch, units). A request that is not allowed counts as choice 0."""
        raise NotImplementedError
