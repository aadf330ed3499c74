"""The elements of a compiled circuit, each by its terminals and phases."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.errors import InputError
from lsoc_env.grid.circuit import star_legs
from lsoc_env.grid.opendss.open_units import LEAK, UNITS, connected_share

ROOT_3 = math.sqrt(3)
LEAST_SHUNT_KW = 0.1  # a shunt that takes more real power is a load
_REFUSED = {"isource", "autotrans", "indmach012", "upfc", "vsconverter", "vccs", "fault"}


class Terminal(NamedTuple):
    bus: str
    phases: tuple[int, ...]


@dataclass
class Link:
    """A line, or one way through a transformer."""

    name: str
    start: Terminal
    end: Terminal
    is_closed: bool
    kw: float = 0.0  # into the start, in OpenDSS's solution
    loading: float = 0.0
    is_switch: bool = False
    ohm: complex = 0j  # of a line, as three phases that carry its power would have it
    amps: float = 0.0  # a line's rating times its phases
    kva: float = 0.0  # a transformer's rating
    per_unit: complex = 0j  # a transformer's impedance, on that rating
    kv: tuple[float, float] = (0, 0)  # a transformer's rated voltages, between phases
    taps: tuple[float, float] = (1, 1)
    shift: float = 0.0


class Unit(NamedTuple):
    """A load, a generator, or storage."""

    name: str
    kind: str
    at: Terminal
    is_live: bool
    kva: complex  # that it takes
    solved_kw: float
    rated_kw: float = 0.0
    kwh: float = math.nan
    charge: float = math.nan


class Source(NamedTuple):
    at: Terminal
    kv: float
    voltage_pu: float
    degrees: float
    ohm: complex


class _Winding(NamedTuple):
    at: Terminal
    kv: float  # between phases
    kva: float
    tap: float
    r: float  # per unit, on the first winding's rating
    is_delta: bool
    is_closed: bool
    kw: float
    loading: float


class Elements:
    def __init__(self, dss: Any, is_solved: bool) -> None:
        """Without a solution, no flow is read, and generators give their nameplate power."""
        self._dss, self._active, self._is_solved = dss, dss.CktElement, is_solved
        self.links: list[Link] = []
        self.units: list[Unit] = []
        self.sources: list[Source] = []
        self.shunts: list[str] = []
        for element in dss.Circuit.AllElementNames():
            if element.lower().startswith(LEAK):
                continue
            kind, name = element.lower().split(".", 1)
            dss.Circuit.SetActiveElement(element)
            if kind in _REFUSED and self._active.Enabled():
                raise InputError(
                    f"cannot model {element}; disable it, or give it as a load or a line"
                )
            if kind in ("line", "reactor", "capacitor"):
                self._line(kind, name)
            elif kind == "transformer":
                self.links += self._transformer(name)
            elif kind in UNITS:
                self._unit(kind, name)
            elif kind == "vsource" and self._is_closed():
                self._source()
        self.links.sort(key=lambda link: link.kva > 0)
        self.units.sort(key=lambda unit: unit.kind != "load")

    def _terminals(self) -> list[Terminal]:
        """Nodes past the third are neutrals."""
        found, n_phases = [], self._active.NumPhases()
        for text in self._active.BusNames():
            bus, *given = text.lower().split(".")
            nodes = [*map(int, filter(None, given)), *range(len(given) + 1, n_phases + 1)]
            found.append(Terminal(bus, tuple(n for n in nodes if 1 <= n <= 3) or (0,)))
        return found

    def _is_closed(self, terminals: tuple[int, ...] | None = None) -> bool:
        """Whether any phase goes through."""
        active = self._active
        ends = terminals or range(1, active.NumTerminals() + 1)
        if not active.Enabled() or not any(active.IsOpen(end, 0) for end in ends):
            return bool(active.Enabled())
        phases = range(1, active.NumPhases() + 1)
        return any(not any(active.IsOpen(end, phase) for end in ends) for phase in phases)

    def _solved(self) -> tuple[Any, Any]:
        """By terminal: the kW into it, and its largest current."""
        if not (self._active.Enabled() and self._is_solved):
            return np.zeros(self._active.NumTerminals()), np.zeros(self._active.NumTerminals())
        amps = np.reshape(self._active.CurrentsMagAng()[::2], (self._active.NumTerminals(), -1))
        return self._active.TotalPowers()[::2], amps[:, : self._active.NumPhases()].max(1)

    def _value(self, name: str) -> Any:
        return self._dss.Properties.Value(name)

    def _line(self, kind: str, name: str) -> None:
        start, end = (self._terminals() * 2)[:2]
        if start.bus == end.bus:
            self.shunts += [name] * (kind != "line" and self._active.Enabled())
            if start.phases != (0,) and (kw := sum(self._solved()[0])) > LEAST_SHUNT_KW:
                self.units.append(Unit(name, kind, start, True, kw, kw))
            return
        link, (kw, amps) = Link(name, start, end, self._is_closed()), self._solved()
        rated, n = self._active.NormalAmps(), len(start.phases)
        if kind == "line":
            lines = self._dss.Lines
            lines.Name(name)
            ohm = (np.array(lines.RMatrix()) + 1j * np.array(lines.XMatrix())) * lines.Length()
            ohm, link.is_switch = ohm.reshape(lines.Phases(), -1), lines.IsSwitch()
        elif link.is_closed:
            width = self._active.NumConductors()
            admittance = np.array(self._active.YPrim()).view(complex).reshape(2 * width, -1)
            ohm = -np.linalg.pinv(admittance[:width, width:])
        else:
            ohm = np.full((n, n), np.nan)
        ohm = ohm[:n, :n]
        mutual = (ohm.sum() - ohm.trace()) / max(n * (n - 1), 1)
        link.ohm, link.amps = complex(ohm.trace() / n - mutual) * 3 / n, rated * n
        link.kw, link.loading = kw[0], amps[0] / rated if rated > 0 else 0.0
        self.links.append(link)

    def _windings(self, name: str) -> list[_Winding]:
        transformer, n_phases, found = self._dss.Transformers, self._active.NumPhases(), []
        terminals = zip(self._terminals(), *self._solved(), strict=True)
        transformer.Name(name)
        for number, (at, kw, amps) in enumerate(terminals, 1):
            transformer.Wdg(number)
            kv, kva, is_delta = transformer.kV(), transformer.kVA(), transformer.IsDelta()
            loading = amps * kv * (1 if n_phases == 1 else n_phases / ROOT_3) / kva
            kv *= ROOT_3 if n_phases == 1 and len(at.phases) == 1 else 1  # it was to neutral
            rated = kv, kva, transformer.Tap(), transformer.R() / 100, is_delta
            found.append(_Winding(at, *rated, self._is_closed((number,)), kw, loading))
        return found

    def _transformer(self, name: str) -> Iterator[Link]:
        first, *others = windings = self._windings(name)
        if len(others) > 2:
            raise InputError(f"cannot model Transformer.{name}, with {len(windings)} windings")
        transformer, lag = self._dss.Transformers, 0
        if self._active.NumPhases() == 3:
            lag = -30 if self._value("leadlag").lower() in ("lead", "euro") else 30
        if len(others) == 1:
            per_unit = first.r + others[0].r + 0.01j * transformer.Xhl()
            yield _between(name, first, others[0], per_unit, lag)
            return
        r = np.array([winding.r for winding in windings])
        x = np.array([transformer.Xlt(), transformer.Xht(), transformer.Xhl()]) / 100
        x = x.sum() / 2 - x  # to the star point
        if others[0].at.bus == others[1].at.bus:  # centre-tapped: the halves share the load
            both = Terminal(others[0].at.bus, others[0].at.phases + others[1].at.phases)
            per_unit = (r + 1j * x) @ [1, 0.25, 0.25]
            yield _between(name, first, others[0]._replace(at=both), per_unit, lag)
            return
        legs = star_legs(r) + 1j * star_legs(x)
        star = first._replace(at=Terminal(f"{name} star", first.at.phases), tap=1, is_closed=True)
        yield _between(f"{name} winding 1", first, star, legs[0], lag)
        for number, (winding, leg) in enumerate(zip(others, legs[1:], strict=True), 2):
            side = star._replace(kva=winding.kva, kw=-winding.kw, loading=winding.loading)
            per_unit = leg * winding.kva / first.kva
            yield _between(f"{name} winding {number}", side, winding, per_unit, lag)

    def _unit(self, kind: str, name: str) -> None:
        dss, (at, *_), share = self._dss, self._terminals(), connected_share(self._active)
        kva, live = 0j, self._is_closed() and share > 0
        if live and self._is_solved:
            kva = complex(*self._active.TotalPowers()[:2])
        elif live:
            kva = share * self._set_kva(kind, name)
        unit = Unit(name, kind, at, live, kva, kva.real)
        if kind == "load":  # at nominal voltage, as the multiplier and growth leave it
            dss.Loads.Name(name)
            factor = dss.Solution.LoadMult() if int(dss.Loads.Status()) == 0 else 1.0
            kva = complex(dss.Loads.kW(), dss.Loads.kvar())
            unit = unit._replace(kva=share * factor * self._growth(dss.Loads.Growth()) * kva)
        elif kind == "pvsystem":
            panels_kw, percent, inverter_kva = self._numbers("Pmpp", "%Pmpp", "kVA")
            unit = unit._replace(rated_kw=min(panels_kw * percent / 100, inverter_kva))
        elif kind == "storage":
            kw, inverter_kva, kwh, percent = self._numbers("kWRated", "kVA", "kWhRated", "%Stored")
            unit = unit._replace(rated_kw=min(kw, inverter_kva), kwh=kwh, charge=percent / 100)
        self.units.append(unit._replace(rated_kw=share * unit.rated_kw))

    def _numbers(self, *names: str) -> list[float]:
        return [float(self._value(name)) for name in names]

    def _set_kva(self, kind: str, name: str) -> complex:
        """What a generator, a PV system or storage is set to take."""
        if kind == "pvsystem":
            self._dss.PVsystems.Name(name)
            return -complex(self._dss.PVsystems.kW(), self._dss.PVsystems.kvar())
        is_scaled = kind == "generator" and self._value("Status").lower() != "fixed"
        factor = self._dss.Solution.GenMult() if is_scaled else 1
        return -complex(*self._numbers("kW", "kvar")) * factor

    def _growth(self, shape: str) -> float:
        """Π of each year's multiplier, from the shape's first year to the one before the present.

        A multiplier holds until the next listed year. Without a shape it is the circuit's rate.
        """
        year = self._dss.Solution.Year()
        if not shape or not year:
            return float((1 + self._dss.Solution.PctGrowth() / 100) ** max(year - 1, 0))
        columns = []
        for key in ("Year", "Mult"):
            self._dss.Text.Command(f"? GrowthShape.{shape}.{key}")
            columns.append(np.array(re.findall(r"[^\s,\[\]]+", self._dss.Text.Result()), float))
        years, multipliers = columns
        listed = np.searchsorted(years, np.arange(years[0], year), "right") - 1
        return float(multipliers[listed].prod())

    def _source(self) -> None:
        kv, pu, degrees, r, x = self._numbers("basekv", "pu", "angle", "r1", "x1")
        kv *= ROOT_3 if self._active.NumPhases() == 1 else 1
        self.sources.append(Source(self._terminals()[0], kv, pu, degrees, complex(r, x)))


def _between(name: str, one: _Winding, other: _Winding, per_unit: complex, lag: float) -> Link:
    """`lag` is the low side's, where just one of them is a delta."""
    link = Link(name, one.at, other.at, one.is_closed and other.is_closed, one.kw, one.loading)
    link.kva, link.per_unit = one.kva, per_unit
    link.kv, link.taps = (one.kv, other.kv), (one.tap, other.tap)
    link.shift = lag * (one.is_delta != other.is_delta) * (1 if one.kv >= other.kv else -1)
    return link
