"""The grid as plain arrays. Impedances are per unit on 1 MVA and the buses' nominal voltages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array, Record, digest, fields, frozen
from lsoc_env.base.errors import unknown

BASE_KVA = 1000.0
UNRATED_KVA = 1e9  # the rating of a line that has none
IDEAL_SOURCE_X = 1e-9
LEAST_REACTANCE = 1e-6  # that a jumper is given, since flows divide by it

# `SUPPLY` is all that lies above the feeders. It carries flow, but never fails or is penalised.
KINDS = ("cable", "transformer", "secondary", "supply")
CABLE, TRANSFORMER, SECONDARY, SUPPLY = range(4)
DEVICE_KINDS = ("battery", "solar")


@dataclass(frozen=True)
class Buses(Record):
    name: Array
    kv: Array
    xy: Array  # (buses, 2); NaN where the source has no coordinates


@dataclass(frozen=True)
class Branches(Record):
    """Lines and transformers. A transformer starts at its high-voltage bus."""

    name: Array
    start: Array
    end: Array
    r: Array
    x: Array
    tap: Array  # off-nominal turns ratio at the start
    rating_kva: Array


@dataclass(frozen=True)
class Loads(Record):
    """Nominal demand, at most one load to a bus. Embedded generation is constant."""

    name: Array
    bus: Array
    kw: Array
    kvar: Array
    generation_kw: Array
    curtailable: Array
    generation_kvar: Array | None = None  # given constantly, where any is

    @staticmethod
    def of(name: Array, bus: Array, kva: Array, is_load: Array) -> "Loads":
        """From the complex power that loads and other elements take. None is curtailable."""
        follows = is_load | (kva.real > 0)
        given_kvar = np.where(follows, 0, -kva.imag)
        return Loads(
            name,
            bus,
            np.maximum(kva.real, 0),
            np.where(follows, kva.imag, 0),
            np.maximum(-kva.real, 0),
            np.zeros(len(bus), bool),
            given_kvar if np.abs(given_kvar).max(initial=0) > 1e-3 else None,
        )

    @cached_property
    def kva(self) -> Array:
        return frozen(np.hypot(self.kw, self.kvar))

    @cached_property
    def power_factor(self) -> Array:
        return frozen(np.divide(self.kw, self.kva, out=np.ones(len(self.kw)), where=self.kva > 0))

    @property
    def generation_current(self) -> Array:
        """What the embedded generation gives, as a current in kVA at 1 pu."""
        kvar = 0 if self.generation_kvar is None else self.generation_kvar
        return np.asarray(self.generation_kw - 1j * kvar)

    def at(self, bus: Array) -> Array:
        """The load at each of these buses, which must have one."""
        order = np.argsort(self.bus, kind="stable")
        return np.asarray(order[np.searchsorted(self.bus, bus, sorter=order)])


@dataclass(frozen=True)
class Devices(Record):
    """Storage and PV. Their power is part of the loads, unless a task takes them as sources."""

    name: Array
    kind: Array  # one of DEVICE_KINDS
    bus: Array
    kw: Array  # rated
    kwh: Array  # NaN where it is not known
    charge: Array  # likewise
    gives_kw: Array  # in the loads; negative while it charges


@dataclass(frozen=True)
class Sources(Record):
    bus: Array
    voltage_pu: Array
    r: Array | None = None  # behind the bus, for AC; None for ideal sources
    x: Array | None = None

    @property
    def impedance(self) -> Array:
        r, x = (np.zeros(len(self.bus)) if part is None else part for part in (self.r, self.x))
        return np.asarray(r + 1j * x.clip(min=IDEAL_SOURCE_X))


@dataclass(frozen=True)
class Feeders(Record):
    """The radial feeders, and the part that each branch plays."""

    name: Array
    landmarks: Array  # (3,) the feeders that the paper calls A, B and C; -1 if not named
    of_branch: Array  # (branches,) -1 outside the feeders
    of_bus: Array  # (buses,) -1 outside the feeders
    upstream: Array  # (buses,) the next bus toward the substation; -1 outside the feeders
    kind: Array  # (branches,) an index into KINDS


@dataclass(frozen=True, repr=False)
class Grid(Record):
    """A distribution grid: radial primary feeders, transformers and any secondary networks.

    Get one from `load_grid`. `notes` tells what was assumed or left out on reading it.
    """

    buses: Buses
    branches: Branches
    loads: Loads
    sources: Sources
    feeders: Feeders
    notes: tuple[str, ...] = field(default=(), compare=False)
    devices: Devices | None = field(default=None, compare=False)  # no flow depends on them
    ties: Branches | None = field(default=None, compare=False)  # open lines between feeders
    open_points: Array | None = None  # (ties, 2) the buses that transfer may join; see `ties.py`

    def __repr__(self) -> str:
        return (
            f"Grid({len(self.feeders.name)} feeders, {len(self.of_kind(TRANSFORMER))} "
            f"transformers, {len(self.buses.name)} buses, {len(self.loads.name)} loads)"
        )

    @cached_property
    def key(self) -> str:
        return digest(self)

    def loads_without(self, kinds: Sequence[str]) -> Loads:
        """The loads, less the constant power of the devices of these kinds."""
        if self.devices is None:
            return self.loads
        chosen, n_loads = np.isin(self.devices.kind, kinds), len(self.loads.kw)
        load, kw = self.loads.at(self.devices.bus[chosen]), self.devices.gives_kw[chosen]
        given, taken = (np.bincount(load, side.clip(min=0), n_loads) for side in (kw, -kw))
        return replace(
            self.loads,
            kw=(self.loads.kw - taken).clip(min=0),
            generation_kw=(self.loads.generation_kw - given).clip(min=0),
        )

    def of_kind(self, kind: int) -> Array:
        return np.flatnonzero(self.feeders.kind == kind)

    def feeder_index(self, name: str) -> int:
        """Find a feeder by its name, in any case, or as A, B or C."""
        names = self.feeders.name.tolist()
        if name in names:
            return int(names.index(name))
        marks = zip("abc", self.feeders.landmarks.tolist(), strict=True)
        known = {mark: index for mark, index in marks if index >= 0}
        known |= {other.lower(): index for index, other in enumerate(names)}
        if name.strip().lower() not in known:
            raise unknown("feeder", name, names)
        return int(known[name.strip().lower()])

    def feeder_mask(self, names: Iterable[str]) -> Array:
        mask = np.zeros(len(self.feeders.name), bool)
        mask[[self.feeder_index(name) for name in names]] = True
        return mask

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"notes": np.array(self.notes, str)}
        for part in (part for part in _PARTS if getattr(self, part) is not None):
            columns = fields(getattr(self, part)).items()
            arrays |= {f"{part}.{k}": v for k, v in columns if v is not None}
        return arrays

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array]) -> "Grid":
        parts = {
            part: record(**{k.split(".")[1]: v for k, v in arrays.items() if k.startswith(part)})
            for part, record in _PARTS.items()
            if any(k.startswith(part) for k in arrays)
        }
        return Grid(**parts, notes=tuple(arrays["notes"].tolist()))


_PARTS: dict[str, Any] = {
    "buses": Buses,
    "branches": Branches,
    "loads": Loads,
    "sources": Sources,
    "feeders": Feeders,
    "devices": Devices,
    "ties": Branches,
}
