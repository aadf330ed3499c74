"""Flags that several commands share."""

import argparse
import math
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from experiments.output.terminal import note, show_notes
from experiments.scoring.strata import POOL_PER_EPISODE
from lsoc_env.base.errors import InputError
from lsoc_env.flow.ac import nominal_factors
from lsoc_env.grid.comparison import notes_for
from lsoc_env.grid.load import CITY_NAMES, load_grid
from lsoc_env.grid.model import Grid
from lsoc_env.grid.ties import with_transfer
from lsoc_env.tables.formats import FileFormat
from policies.options import SOLVERS

TABLE_FLAGS = ("encoding", "decimal", "sheet")
GRID_HELP = (
    f"{', '.join(CITY_NAMES)}, one of pandapower's by name (mv_oberrhein, cigre_mv), a folder of "
    "our tables or PyPSA's, a pandapower .json or .xlsx, power-grid-model's .json, or an OpenDSS "
    ".dss (it is run)"
)


def at_least(least: float, kind: type = int) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf:
            what = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {what} of at least {least}")
        return value

    return convert


def names(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",") if name.strip()))


def named_values(text: str) -> dict[str, str]:
    pairs = [name.rpartition("=") for name in names(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like F1=VALUE,F2=VALUE")
    return {name: value for name, _, value in pairs}


def local_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 2010-07-06T14:00") from None


def given(args: argparse.Namespace, flags: Iterable[str]) -> dict[str, Any]:
    """Those of the flags that were set."""
    return {name: value for name in flags if (value := getattr(args, name, None)) is not None}


def add_count(parser: Any, flag: str, text: str, least: int = 1, **more: Any) -> None:
    parser.add_argument(flag, type=at_least(least), metavar="N", help=text, **more)


def add_path(parser: Any, flag: str, metavar: str, text: str | None = None, **more: Any) -> None:
    parser.add_argument(flag, type=Path, metavar=metavar, help=text, **more)


def add_names(parser: Any, flag: str, metavar: str, text: str, **more: Any) -> None:
    parser.add_argument(flag, type=names, metavar=metavar, help=text, **more)


def add_file_flags(
    parser: argparse.ArgumentParser, only: Iterable[str] = FileFormat.model_fields
) -> None:
    group = parser.add_argument_group("where a file leaves it open")
    for name in only:
        field = FileFormat.model_fields[name]
        kind = get_args(field.annotation)[0]
        choices = get_args(kind) if get_origin(kind) is Literal else None
        group.add_argument(f"--{name.replace('_', '-')}", choices=choices, help=field.description)


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, FileFormat.model_fields)


def add_grid_seed(parser: argparse.ArgumentParser) -> None:
    add_count(parser, "--grid-seed", "seed of the city, feeder ages and contracts (0)", least=0)


def add_grid_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("grid", help=GRID_HELP)
    add_grid_seed(parser)
    add_file_flags(parser, TABLE_FLAGS)


def open_grid(args: argparse.Namespace) -> Grid:
    grid = load_grid(args.grid, args.grid_seed or 0, **file_options(args))
    if hasattr(args, "transfer"):
        grid = with_transfer(grid, bool(args.transfer))
    show_notes(notes_for(grid.notes, is_ac=False))
    if args.grid.lower() not in CITY_NAMES and "does not converge" not in " ".join(grid.notes):
        try:
            nominal_factors(grid)
        except InputError as error:
            note(f"warning: {error}")
    return grid


def add_transfer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transfer",
        action=argparse.BooleanOptionalAction,
        help="close a tie to pick up a failed feeder (in Event alone)",
    )


def add_task_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--grid", metavar="PATH", help=GRID_HELP)
    add_grid_seed(parser)
    add_transfer(parser)
    parser.add_argument(
        "--flow", choices=["dc", "ac"], help="real power, or AC currents (ac in the -v1 tasks)"
    )
    parser.add_argument("--history", metavar="FILE", help="load readings (a synthetic summer)")
    parser.add_argument("--contracts", metavar="FILE", help="a table of contracts (the paper's)")
    add_file_flags(parser)


def scale(text: str) -> float | str:
    return "auto" if text.strip().lower() == "auto" else float(at_least(0, float)(text))


def add_world_flags(parser: argparse.ArgumentParser) -> None:
    """Those of a task that is simulated, and not a dispatcher's own situation."""
    add_task_flags(parser)
    parser.add_argument(
        "--scale", type=scale, help="multiplies demand; auto sets it from the grid's contingencies"
    )
    parser.add_argument("--sources", metavar="FILE", help="a table of batteries and other sources")
    parser.add_argument(
        "--voltages", action="store_true", default=None, help="observe and report them; needs AC"
    )
    parser.add_argument(
        "--part", dest="parts", action="append", metavar="FILE.py:make", help="add your own part"
    )
    parser.add_argument("--temperature", metavar="FILE", help="air temperatures for the history")
    add_temperature_options(parser)


def add_temperature_options(parser: Any) -> None:
    """To a parser, or to one of its groups."""
    add = parser.add_argument
    add("--temperature-unit", type=str.upper, choices=["C", "F", "K"], help="if it names none")
    add("--temperature-column", metavar="NAME", help="the air's column, or a station")
    add("--temperature-timezone", metavar="ZONE", help="its clock: UTC, UTC-5, standard, a zone")


def task_changes(args: argparse.Namespace) -> dict[str, Any]:
    changes = given(args, ["grid", "grid_seed", "history", "forecast", "contracts", "hours"])
    changes |= given(args, ["sources", "parts", "transfer", "temperature", "temperature_unit"])
    changes |= given(args, ["temperature_column", "temperature_timezone", "flow", "voltages"])
    if demand := given(args, ["scale"]):
        changes["demand"] = demand
    return changes | ({"files": files} if (files := file_options(args)) else {})


def add_env_flags(parser: argparse.ArgumentParser, default: str = "lsoc/Exp1-v0") -> None:
    parser.add_argument(
        "--env",
        default=default,
        metavar="ID",
        help=f"a task's id, MODULE:ID for one that you register, or a study's TOML ({default})",
    )
    add_count(parser, "--cities", "so many of the split's, not the task's own")
    add_world_flags(parser)


def add_sampling_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--stratified",
        action=argparse.BooleanOptionalAction,
        help="draw episodes by severity from a screened pool, and weight them; for heavy tails",
    )
    add_count(
        parser,
        "--pool",
        f"episodes to screen for that ({POOL_PER_EPISODE} for each that is played)",
    )


def add_rows(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "--rows", "DIR", "a folder of your own stored rows of the suite")


def add_solver(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--solver", choices=SOLVERS, help="in OR-Tools (scip)")


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    add_count(parser, "--jobs", "processes (all cores)")
    parser.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler to work on instead")


def add_time_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit",
        type=at_least(0.001, float),
        metavar="SECONDS",
        help="for building a policy, and for each of its decisions; a slower one fails (none)",
    )


def prepare_folder(folder: Path) -> None:
    """Find out before the work, not after it, that the results have nowhere to go."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; give the name of a folder")
    folder.mkdir(parents=True, exist_ok=True)


def keep_inputs(out: Path, *inputs: str | Path | None) -> None:
    if any(source and Path(source).resolve() == out.resolve() for source in inputs):
        raise InputError(f"{out}: is also an input; write to another name")
