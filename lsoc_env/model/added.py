"""A user's part as the engine plays it. It sees copies and read-only views, and is checked."""

import contextlib
import copy
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array, frozen
from lsoc_env.base.errors import InputError
from lsoc_env.base.user_code import UserObject
from lsoc_env.model.core_part import CorePart, CoreResource
from lsoc_env.model.part import Hour, Part, Resource, StateVariable

IN_A_STEP = ("change_loads", "act", "after_flows", "after_failures")


class PartError(InputError):
    """A user's part raised, or broke a rule."""


@contextlib.contextmanager
def as_part_error(name: str, when: str) -> Iterator[None]:
    """Report any error within as a PartError that names the part."""
    try:
        yield
    except PartError:
        raise
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        hint = ""
        if "'Hour' object has no" in str(error):
            hint = "; docs/your-parts.md lists the attributes, and from which method each is known"
        elif "read-only" in str(error):
            hint = (
                "; a part writes only its own state and tallies, net_load_kw in change_loads, and "
                "with changes_failures = True, hazard in after_flows and next_out in after_failures"
            )
        raise PartError(f"part {name}, {when}: {kind}{error}{hint}") from error


class Added(CorePart):
    """It takes the part's declarations once. `task/added.py` has checked them."""

    def __init__(self, code: UserObject) -> None:
        part = code.value
        self.code, self.part, self.label = code, part, type(part).__name__
        self.tallies, self.changes_failures = tuple(part.tallies), bool(part.changes_failures)
        self._variables, self._draws = dict(part.state_variables()), dict(part.draws())
        self._prices = dict(part.prices())
        has_effect = self.changes_failures or self._prices or isinstance(part, Resource)
        self.is_passive = not (has_effect or self.plays("change_loads") or self.plays("owed_kwh"))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code,)

    def plays(self, stage: str) -> bool:
        if stage in ("check_requests", "act"):
            return isinstance(self.part, Resource)
        return hasattr(Part, stage) and getattr(type(self.part), stage) is not getattr(Part, stage)

    def state_variables(self) -> Mapping[str, StateVariable]:
        return self._variables

    def prices(self) -> Mapping[str, tuple[str, float]]:
        return self._prices

    def start(self, hour: Hour) -> None:
        self._play(hour, "start")

    def change_loads(self, hour: Hour) -> None:
        before_kw = hour.net_load_kw.copy()
        self._play(hour, "change_loads", "net_load_kw")
        _keep_from_exporting(hour, before_kw)

    def after_flows(self, hour: Hour) -> None:
        self._play(hour, "after_flows", "hazard" if self.changes_failures else "")

    def after_failures(self, hour: Hour) -> None:
        self._play(hour, "after_failures", "next_out" if self.changes_failures else "")

    def observe(self, hour: Hour, observation: dict[str, Array]) -> None:
        given = _lent(observation, observation.keys() - {"hour", "day"})
        with self._viewing(hour, "observe") as view:
            result = self.part.observe(view, seen := dict(given))
            if result is not None and result is not seen:
                raise InputError("change the observation that it is given, and return nothing")
            _take_back("observation", seen, given, observation, hour.core.observed)

    def owed_kwh(self, hour: Hour) -> Array:
        with self._viewing(hour, "owed_kwh") as view:
            owed_kwh = self.part.owed_kwh(view)
            size = len(self.part.kw) if self.plays("act") else np.shape(owed_kwh)[-1]
            owed_kwh = owed_kwh if self.plays("owed_kwh") else 0
            return _checked("its result", owed_kwh, (len(hour.day), size))

    def _play(self, hour: Hour, method: str, may_write: str = "") -> None:
        with self._viewing(hour, method, may_write) as view:
            if getattr(self.part, method)(view) is not None:
                raise InputError("what it returns would be lost; write to the hour instead")

    @contextlib.contextmanager
    def _viewing(self, hour: Hour, method: str, may_write: str = "") -> Iterator[Hour]:
        """Yields the Hour for one of the part's methods, and takes back what that may write."""
        in_step, view = method in IN_A_STEP, Hour()
        own = self._variables if in_step or method == "start" else {}
        arrays, tally = self._arrays(hour, method), self._tally(hour) if in_step else {}
        given = _lent(arrays, [may_write]), _lent(hour.state, own), _lent(tally, self.tallies)
        vars(view).update(given[0], state=dict(given[1]), tally=dict(given[2]))
        if method not in ("allowed", "owed_kwh"):
            view.draws = {name: uniform(hour.draws, name, n) for name, n in self._draws.items()}
        with as_part_error(self.label, f"in {method} at hour {hour.index[0]}"):
            yield view
            rest = {k: v for k, v in vars(view).items() if k not in ("state", "tally", "draws")}
            _take_back("hour", rest, given[0], arrays, {"hazard": StateVariable(0, 0, np.inf)})
            _take_back("hour.state", view.state, given[1], hour.state, own)
            _take_back("hour.tally", view.tally, given[2], tally, {})
        for name in self.tallies if in_step and self.plays("act") else ():
            hour.tally[name][:] = tally[name].sum(1)

    def _arrays(self, hour: Hour, method: str) -> dict[str, Array]:
        """The attributes of an Hour that are known by the time of this method."""
        problem, found = hour.core.problem, {"index": hour.index, "day": hour.day, "out": hour.out}
        if method not in IN_A_STEP:
            return found | {"served": problem.served(hour.out)}
        found |= {"served": hour.served, "shed_kw": hour.shed_kw, "net_load_kw": hour.net_load_kw}
        if self.plays("act"):
            found["choice"] = hour.core.requests[self.part.kind][0]
        if method.startswith("after"):
            count = len(problem.network.radial.transformers)
            lost_kw = (hour.net_load_kw + problem.grid.loads.generation_kw) * ~hour.served
            found["lost_kw"] = lost_kw + hour.lost_kw if hour.lost_kw.size else lost_kw
            found["loading"] = hour.core.edge_size[:, :count] / problem.costs.limit_kw[:count]
            found["hazard"] = hour.hazard
        return found | ({"next_out": hour.next_out} if method == "after_failures" else {})

    def _tally(self, hour: Hour) -> dict[str, Array]:
        """The parts' tallies. The ledger's own are not counted until the hour is over."""
        found = {name: hour.tally[name] for p in hour.core.problem.parts for name in p.tallies}
        for name in self.tallies if self.plays("act") else ():
            found[name] = hour.core.by_unit[name]
        return found


class AddedResource(Added, CoreResource):
    def __init__(self, code: UserObject) -> None:
        super().__init__(code)
        part, places = code.value, np.unique(code.value.load)
        self.kind, self.n_choices = part.kind, int(part.n_choices)
        self._unit_load = frozen(np.array(part.load, np.int64))
        names = np.array([f"{self.kind} {unit + 1}" for unit in range(len(part.load))])
        CoreResource.__init__(self, names, places[places >= 0], np.array(part.kw, float))

    @property
    def unit_load(self) -> Array:
        return self._unit_load

    def allowed(self, hour: Hour) -> Array:
        with self._viewing(hour, "allowed") as view:
            shape = len(hour.day), len(self), self.n_choices
            allowed = _checked("its result", self.part.allowed(view), shape, _TRUTH) > 0
            if not allowed[..., 0].all():
                raise InputError("choice 0 must always be allowed")
            return allowed

    def check_requests(self, hour: Hour) -> None:
        action, rejected = hour.core.requests[self.kind]
        began = copy.copy(hour)  # as the masks saw it, before any budget was spent
        began.state = hour.core.problem.named(hour.core.before.part_state)
        rejected[:] = ~np.take_along_axis(self.allowed(began), action[..., None], 2)[..., 0]
        action[rejected] = 0
        hour.core.by_unit |= {name: np.zeros(action.shape) for name in self.tallies}

    def act(self, hour: Hour) -> None:
        before_kw, stands = hour.net_load_kw.copy(), self._unit_load >= 0
        with self._viewing(hour, "act") as view:
            result = self.part.act(view)
            kw = _checked("its result", 0 if result is None else result, (len(hour.day), len(self)))
            if kw[:, ~stands].any():
                raise InputError("a unit that stands at no load can add no kW")
        np.add.at(hour.net_load_kw.T, self._unit_load[stands], kw[:, stands].T)
        _keep_from_exporting(hour, before_kw)
        hour.core.by_unit[f"{self.kind} kW"] = kw


_TRUTH = StateVariable(0, 0, 1, whole=True)


def _keep_from_exporting(hour: Hour, before_kw: Array) -> None:
    """A load that is cut off has nowhere to send power."""
    np.maximum(hour.net_load_kw, before_kw.clip(max=0), out=hour.net_load_kw, where=~hour.served)


def _lent(arrays: Mapping[str, Array], writable: Any) -> dict[str, Array]:
    return {k: v.copy() if k in writable else frozen(v.view()) for k, v in arrays.items()}


def _take_back(
    what: str,
    found: Mapping[str, Any],
    given: Mapping[str, Array],
    originals: Mapping[str, Array],
    bounds: Mapping[str, StateVariable],
) -> None:
    """Copy into the `originals` what was `given` as writable, changed in place or replaced."""
    for name in sorted(found.keys() | given.keys()):
        label = f"hour.{name}" if what == "hour" else f"{what}[{name!r}]"
        if name not in given:
            raise InputError(f"{label} is not declared, or is not known yet")
        if given[name].flags.writeable:
            limits = _TRUTH if given[name].dtype == bool else bounds.get(name)
            originals[name][:] = _checked(label, found.get(name), given[name].shape, limits)
        elif found.get(name) is not given[name]:
            raise InputError(f"{label} is read-only")


def _checked(
    label: str, given: Any, shape: tuple[int, ...], bounds: StateVariable | None = None
) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "fiub" or values.shape not in ((), shape):
        raise InputError(f"{label} must be numbers of the shape {shape}, not {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{label} holds NaN or infinity")
    if bounds and values.size:
        least, most = np.float32(values.min()), np.float32(values.max())
        if least < np.float32(bounds.low) or most > np.float32(bounds.high):
            raise InputError(
                f"{label} is {least if least < bounds.low else most:g}, outside its bounds of "
                f"{bounds.low:g} to {bounds.high:g}"
            )
        if bounds.whole and (values % 1).any():
            raise InputError(f"{label} must hold whole numbers")
    return np.broadcast_to(values, shape).astype(float)


def uniform(draws: Array, name: str, size: int) -> Array:
    """An added part's random numbers (batch, size) for a row of W, which has no room for them.

    They are SplitMix64's (Steele, Lea and Flood, 2014), seeded by the name and by the size of the
    row's `sure_failure`. So they move no other draw. In a supposed scenario all are 0.5.
    """
    number = np.abs(draws["sure_failure"])
    seed = _mixed(number.view(np.uint64) ^ _mixed(np.array([zlib.crc32(name.encode())], np.uint64)))
    bits = _mixed(seed + np.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return np.where(number == 1, 0.5, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)


def _mixed(z: Array) -> Array:
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(z ^ (z >> np.uint64(31)))
