"""From a history to the forecast of each load on a grid."""

import contextlib
import difflib
import re
from datetime import datetime
from typing import Any, Literal

import numpy as np
from pydantic import Field, ValidationError, field_validator

from lsoc_env.base.arrays import Array
from lsoc_env.base.cache import on_disk
from lsoc_env.base.errors import InputError, listing
from lsoc_env.base.settings import Settings
from lsoc_env.demand.forecaster import MIN_HISTORY_HOURS, clock, forecast
from lsoc_env.demand.history import HOUR, History, hour_of_day
from lsoc_env.demand.model import Demand, error_loadings
from lsoc_env.demand.readings.headers import names_no_place
from lsoc_env.demand.synthetic import hot_weekdays, synthetic_history
from lsoc_env.grid.model import Grid
from lsoc_env.tables.names import folded


class DemandSettings(Settings):
    scale: float | Literal["auto"] = 1.35
    # That "auto" aims at; see `stress_scale`. The paper's city has this in experiments 1 to 3.
    auto_loading: float = Field(default=1.5, gt=0)
    start: datetime | None = None  # local time; without it, the history's heaviest days
    start_hour: int = Field(default=8, ge=0, le=23)  # on those days
    days: int = Field(default=1, ge=1, le=366)  # how many of them
    error: float = Field(default=0, ge=0, le=0.25)  # the deviation of demand from its forecast
    persistence: float = Field(default=0.9, ge=0, lt=1)
    holidays: str = "US"  # a country's code, with a region as in US-NY, or "none"

    @field_validator("scale", mode="wrap")
    @classmethod
    def _is_auto_or_positive(cls, value: Any, convert: Any) -> Any:
        with contextlib.suppress(ValidationError):
            if (scale := convert(value)) == "auto" or scale > 0:
                return scale
        raise ValueError(f'must be "auto" or a number above 0, not {value!r}')


def build_demand(
    grid: Grid,
    history: History | None,
    ready: bool,
    settings: DemandSettings,
    hours: int,
    seed: int,
    spells: bool = False,
) -> tuple[Demand, list[str]]:
    """The Demand from a history, or from the synthetic one for None; and notes on it.

    With `ready`, the history is itself the forecast. With `spells`, the forecast is the history's
    heaviest stretches as they came, or synthetic hot weekdays. A scale of "auto" is left as 1.
    """

    def build() -> dict[str, Any]:
        series = history or (
            hot_weekdays() if spells and not settings.start else synthetic_history()
        )
        if spells and not ready:
            origins = _spells(series, settings, hours, 1 if history is None else settings.days)
            kw = np.array([series.kw[row : row + hours] for row in origins])
        elif ready:
            first = row_at(series, settings.start) if settings.start else 0
            origins, kw = np.array([first]), series.kw[None, first : first + hours]
            if kw.shape[1] < hours:
                raise InputError(f"the forecast covers {kw.shape[1]} of the {hours} hours needed")
        else:
            origins = _origins(series, settings, hours)
            kw = np.array([forecast(series, row, hours, settings.holidays) for row in origins])
        start = np.concatenate([clock(series, row, 1) for row in origins])
        return {"kw": kw, "start": start, "names": series.names, "peak_kw": series.kw.max(0)}

    stored = on_disk("forecasts", (history, ready, spells, settings, hours), build)
    kva, notes = spread_over_loads(grid, stored["names"], stored["kw"], stored["peak_kw"], seed)
    loadings = error_loadings(grid.buses.xy[grid.loads.bus], settings.error)
    scale = 1.0 if settings.scale == "auto" else settings.scale
    demand = Demand(scale * kva, stored["start"], loadings, settings.persistence)
    if history is None:
        return demand, []
    how = "the measured load of the periods" if spells and not ready else "forecast"
    return demand, [*history.notes, *notes, f"demand is {how} from {listing(demand.start, 3)}"]


def _origins(history: History, settings: DemandSettings, hours: int) -> Array:
    """The rows at which the forecasts begin."""
    if settings.start is not None:
        return np.array([row_at(history, settings.start)])
    rows = np.flatnonzero(hour_of_day(history.time) == settings.start_hour)
    rows = rows[(rows >= MIN_HISTORY_HOURS) & (rows + hours <= len(history.time))]
    if not len(rows):
        raise InputError(
            f"a study needs {MIN_HISTORY_HOURS // 24} days of history and then {hours} hours "
            f"from {settings.start_hour}:00, but there are {len(history.time) / 24:.1f} days"
        )
    total = history.kw.sum(1)
    energy = np.array([total[row : row + hours].sum() for row in rows])
    return np.sort(rows[np.argsort(-energy, kind="stable")[: settings.days]])


def _spells(history: History, settings: DemandSettings, hours: int, count: int) -> Array:
    """The rows at which the heaviest stretches begin that do not overlap."""
    rows = np.flatnonzero(hour_of_day(history.time) == settings.start_hour)
    if settings.start is not None:
        rows = np.array([row_at(history, settings.start)])
    rows, total = rows[rows + hours <= len(history.time)], history.kw.sum(1)
    if not len(rows):
        start = settings.start or f"{settings.start_hour}:00"
        raise InputError(f"the task needs {hours} hours from {start}, and the series ends before")
    chosen: list[int] = []
    for row in sorted(rows.tolist(), key=lambda row: -total[row : row + hours].sum()):
        if len(chosen) < count and all(abs(row - other) >= hours for other in chosen):
            chosen.append(row)
    return np.sort(chosen)


def row_at(history: History, when: datetime) -> int:
    """The row of the hour that begins at this local time; one past the last will do."""
    time = np.r_[history.time, history.time[-1] + HOUR]
    rows = np.flatnonzero(time == np.datetime64(when.replace(tzinfo=None), "m"))
    if not len(rows):
        raise InputError(f"no hour begins at {when}; the series runs from {time[0]} to {time[-1]}")
    return int(rows[0])


def spread_over_loads(
    grid: Grid, names: Array, kw: Array, peak_kw: Array, seed: int
) -> tuple[Array, list[str]]:
    """kVA (..., loads) from series `kw` (..., series), and notes on how they were matched.

    A series named after a load is that load's demand. Any other load takes a series as its
    shape, with the series' peak at the load's nominal demand:

        kva = kw / power_factor              for a load that a series is named after
        kva = kw · nominal kva / peak_kw     for the others
    """
    loads = grid.loads
    named, warnings = _series_of(loads.name.tolist(), names.tolist())
    usable = peak_kw > 0
    if not usable.any():
        raise InputError("the history holds no demand above zero")
    spare = np.flatnonzero(usable & ~np.isin(np.arange(len(names)), named))
    shapes = spare if len(spare) else np.flatnonzero(usable)
    dealt = shapes[np.random.default_rng([seed, 3]).permutation(len(named)) % len(shapes)]
    factor = np.where(named >= 0, 1 / loads.power_factor.clip(min=0.1), loads.kva / peak_kw[dealt])
    parts = [
        ((named >= 0).sum(), "have a series of their own name"),
        ((named < 0).sum(), f"are shaped by {len(shapes)} series, to peak at their nominal demand"),
    ]
    note = "; ".join(f"{count} loads {how}" for count, how in parts if count)
    return kw[..., np.where(named >= 0, named, dealt)].clip(min=0) * factor, [note, *warnings]


def _series_of(loads: list[str], series: list[str]) -> tuple[Array, list[str]]:
    """Each load's series or -1, and a warning of the names that are nearly the same.

    A name in another case, spacing or punctuation is the load's, if it fits no other.
    """
    column, misses = {name: at for at, name in enumerate(series)}, list[str]()
    spare = sorted(column.keys() - set(loads))
    bare: dict[str, dict[str, list[str]]] = {}  # by their numbers, which must agree, and `folded`
    for load in (load for load in loads if spare and load not in column):
        bare.setdefault(_numbers_in(load), {}).setdefault(folded(load), []).append(load)
    for name in spare:
        peers, key = bare.get(_numbers_in(name)) or bare.get("", {}), folded(name)
        if len(same := peers.get(key, [])) == 1 and same[0] not in column:
            column[same[0]] = column[name]
            misses.append(f"{name!r} is taken for the load {same[0]!r}")
        elif not names_no_place(name):
            close = difflib.get_close_matches(key, peers, n=1, cutoff=0.75)
            close += [other for other in peers if len(other) > 3 and other in key]
            misses += [f"{name!r} is not taken for the load {peers[k][0]!r}" for k in close[:1]]
    warnings = [f"warning: some series' names differ slightly from loads': {listing(misses)}"]
    return np.array([column.get(load, -1) for load in loads]), warnings if misses else []


def _numbers_in(name: str) -> str:
    return " ".join(re.findall(r"[1-9]\d*", name))
