"""Parts as the engine plays them. The built-in ones are these, and `added.py` wraps a user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, Record
from lsoc_env.model.part import Hour, Part, Resource


@dataclass(slots=True)
class Core:
    """`Hour.core`: the engine's own terms. Outside a step it has the Problem alone."""

    problem: Any
    before: Any = None  # the State as the hour began
    requests: Any = None  # by kind, its entries of the action and whether each is rejected
    scheduled: Any = None  # `Failures.scheduled`, for kernels
    levels: Any = None  # (batch, curtailable) in force
    rebound_kw: Any = None  # (batch, curtailable)
    dead: Any = None  # (batch, feeders) out, and picked up by no tie
    net_current: Any = None  # (batch, loads)
    edge_size: Any = None  # (batch, edges) |flow|
    susceptibility: Any = None  # (batch, feeders) multiplies the base hazard, where a part sets it
    by_unit: Any = None  # (batch, units) each added resource's tallies, and its "KIND kW"
    observed: Any = None  # the StateVariable of each key of the observation


class CorePart(Record, Part):
    """It has two more stages than a user's part, and works in the engine's arrays unchecked."""

    #: Those of its tallies that are load lost.
    losses: ClassVar[tuple[str, ...]] = ()
    #: Its draws in a supposed scenario, where they are not 0.5.
    supposed: ClassVar[Mapping[str, float]] = {}
    #: Whether it only shows something, and changes no load, failure or cost.
    is_passive = False

    def check_requests(self, hour: Hour) -> None:
        """First of all, replace the requests that it does not allow, and mark them rejected."""

    def end_hour(self, hour: Hour) -> None:
        """Last of all, finish what depends on every other part."""

    def plays(self, stage: str) -> bool:
        """Whether it has a method of its own for this stage."""
        inherited = getattr(CoreResource, stage)
        return getattr(type(self), stage, inherited) is not inherited


@dataclass(frozen=True)
class CoreResource(CorePart, Resource):
    """`act` takes its requests from `hour.core`, and changes `hour.net_load_kw` itself."""

    name: Array  # (units,)
    load: Array  # (places,) the loads at which they can give or take power
    kw: Array  # (units,)
    #: Whether its units choose among the places. They act last, on what load is left.
    moves = False

    def __len__(self) -> int:
        return len(self.name)

    @property
    def unit_load(self) -> Array:
        """(units,) the load at which each stands, or -1 if it has none of its own."""
        return np.full(len(self), -1) if self.moves else self.load


Stage = tuple[Callable[..., Any], ...]


class Stages(NamedTuple):
    """The parts' methods, in the order in which they are called."""

    check_requests: Stage
    change_loads: Stage
    act: Stage
    after_flows: Stage
    after_failures: Stage
    end_hour: Stage
    observe: Stage

    @staticmethod
    def of(parts: Sequence[CorePart]) -> "Stages":
        in_turn = sorted(parts, key=lambda part: getattr(part, "moves", False))
        return Stages._make(
            tuple(getattr(part, stage) for part in in_turn if part.plays(stage))
            for stage in Stages._fields
        )
