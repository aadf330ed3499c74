"""Opening a grid by name, path or object."""

import difflib
import os
import random
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lsoc_env.base.cache import on_disk
from lsoc_env.base.errors import InputError, MissingExtraError, check_limit, listing
from lsoc_env.grid.defaults import Curtailable, complete
from lsoc_env.grid.from_pgm import from_pgm, is_pgm
from lsoc_env.grid.model import Grid
from lsoc_env.grid.other_formats import looks_like
from lsoc_env.grid.pandapower_files import parse_json, read_json, read_workbook, shipped_networks
from lsoc_env.tables.formats import FileFormat

CITY_NAMES = ("paper", "small", "event-city", "event-town")


def load_grid(source: Any = "paper", seed: int = 0, **options: Any) -> Grid:
    """Open a grid.

    Args:
        source: `"paper"`, `"small"`, `"event-city"` or `"event-town"` for a synthetic city; the
            name of one of pandapower's networks, such as `"mv_oberrhein"` or `"cigre_mv"`; the
            path of a folder of our tables or PyPSA's, a pandapower `.json` or `.xlsx`,
            power-grid-model's `.json`, or an OpenDSS `.dss` file (which is a script, and is run);
            a pandapower network; or a Grid.
        seed: Chooses the synthetic city, or the curtailable loads of a grid that names none.
        options: `encoding`, `decimal` and `sheet`, where a folder's tables leave them open.

    Returns:
        A Grid, for the setting `grid`. docs/your-grid.md describes the formats and their units.
    """
    return open_grid(source, seed, Curtailable(), options)


def open_grid(source: Any, seed: int, curtailable: Curtailable, options: dict[str, Any]) -> Grid:
    if isinstance(source, str) and (name := source.lower()) in CITY_NAMES:
        return Grid.from_arrays(on_disk("cities", (name, seed), lambda: _city(name, seed)))
    if isinstance(source, Grid):
        return complete(source, seed, curtailable)
    if isinstance(source, str | os.PathLike):
        path, form = Path(source), FileFormat.parse(options, source)
        try:
            return complete(_read(path, form), seed, curtailable)
        except InputError as error:
            named = str(error).startswith(str(path))
            raise InputError(str(error) if named else f"{path}: {error}") from None
    if type(source).__name__ != "pandapowerNet":
        raise InputError(f"grid: expected a name, a path or a network, got {type(source).__name__}")
    from lsoc_env.grid.from_pandapower import from_pandapower

    return complete(from_pandapower(source), seed, curtailable)


def _city(name: str, seed: int) -> dict[str, Any]:
    from lsoc_env.grid.city import CITIES, build_city

    return build_city(CITIES[name], seed).to_arrays()


def _read(path: Path, form: FileFormat) -> Grid:
    if path.is_dir():
        from lsoc_env.grid.folder import read_folder
        from lsoc_env.grid.from_pypsa import from_pypsa, is_pypsa

        if not any(path.glob("[Bb][Uu][Ss][Ee][Ss].*")) and (other := looks_like(path)):
            raise InputError(other)
        return (from_pypsa if is_pypsa(path) else read_folder)(path, form)
    if not path.exists() and not str(path).isidentifier():
        raise InputError(f"no such file or folder; the built-in grids are {listing(CITY_NAMES)}")
    if not path.exists():
        return _through_pandapower(str(path).lower(), lambda: _shipped(str(path).lower()))
    check_limit(path.stat().st_size, "bytes in a file", path)
    if path.suffix.lower() == ".dss":
        from lsoc_env.grid.opendss.reader import from_opendss

        return from_opendss(path)  # never cached: a script may read any other file
    if path.suffix.lower() == ".json":
        text, top = parse_json(path)
        if is_pgm(top):
            return from_pgm(top)
        return _through_pandapower(text, lambda: read_json(text, top))
    if path.suffix.lower() == ".xlsx":
        return _through_pandapower(path.read_bytes(), lambda: read_workbook(path))
    raise InputError(
        looks_like(path)
        or "a grid is a folder of our tables or PyPSA's, a pandapower .json or .xlsx, "
        "power-grid-model's .json, or an OpenDSS .dss file"
    )


def _through_pandapower(key: object, network: Callable[[], Any]) -> Grid:
    from lsoc_env.grid.from_pandapower import from_pandapower

    try:
        arrays = on_disk("grids", (key,), lambda: from_pandapower(network()).to_arrays())
    except (AttributeError, KeyError, TypeError) as error:  # pandapower opens any tables at all
        raise InputError(f"has a column that is absent, or is not of numbers ({error})") from None
    return Grid.from_arrays(arrays)


def _shipped(name: str) -> Any:
    built_in = f"no such file or folder; the built-in grids are {listing(CITY_NAMES)}"
    try:
        known = shipped_networks()
    except MissingExtraError as error:
        raise InputError(f"{built_in}. For pandapower's by name, {error}") from None
    if name not in known:
        close = difflib.get_close_matches(name, [*CITY_NAMES, *known], n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ", such as mv_oberrhein and cigre_mv"
        raise InputError(f"{built_in} and pandapower's networks{hint}")
    state = random.getstate()
    random.seed(0)  # Kerber's networks draw their lines from this generator
    try:
        with warnings.catch_warnings(action="ignore"):
            return known[name]()
    finally:
        random.setstate(state)
