"""A stored row: one policy's results on a suite by episode, and what made them."""

import base64
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.scoring.episodes import City
from experiments.scoring.evaluation import BOUND, Entry, Result
from experiments.scoring.scores import STATISTICS
from experiments.suites import files
from experiments.suites.suite import Suite
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, warn
from lsoc_env.base.storage import read_json
from policies.registry import OPTIONS

LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,59}")  # it names the file, on any system
DRIFT = 0.02  # of a baseline's mean cost; more than that is not put down to rounding
_LEADING = ["grid_seed", "seed", "failures", "ms_per_decision"]


def shipped(suite: Suite) -> Path:
    """The folder of the rows that come with the package."""
    return files.DATA / suite.name / "rows"


def stored_rows(suite: Suite, folder: Path | None = None, needed: bool = True) -> list[Result]:
    """The shipped rows, and those of a user's `folder`, which never take another's place."""
    if folder is not None and not any(folder.glob("*.json")):
        raise InputError(f"{folder}: holds no rows; `lsoc suite store` writes them")
    rows: dict[str, tuple[Path, Result]] = {}
    for path in (p for one in (shipped(suite), folder) if one for p in sorted(one.glob("*.json"))):
        row = read_row(suite, path)
        taken, held = rows.setdefault(row.entry.label, (path, row))
        first, model = next(iter(rows.values()))
        if _costs(row.ledger).keys() != _costs(model.ledger).keys():
            raise InputError(f"{path}: its kinds of cost are not those of {first}")
        if held is row:
            continue
        # A baseline that was stored anew may differ by rounding. A copy may not differ at all.
        drift = abs(suite.design.mean(row.f) / suite.design.mean(held.f) - 1)
        is_anew = row.stored != held.stored and taken.parent == shipped(suite)
        if row.entry != held.entry or drift > DRIFT * is_anew:
            raise InputError(
                f"{path}: has the label {row.entry.label} of {taken}, and other results; "
                "take it out, or store it under another --label"
            )
        warn(f"{path} is passed over, as {taken} has its label")
    if needed and not rows:
        raise InputError(f"suite {suite.name}: has no stored rows; name a policy to play")
    return [row for _, row in rows.values()]


def read_row(suite: Suite, path: Path) -> Result:
    """Its `actions` are those of the suite's first city. Earlier rows have no `other_actions`."""
    content = read_json(path, files.FORMAT_VERSION)
    with files.reading(path):
        if (content["suite"], content["suite_version"]) != (suite.name, suite.recipe.version):
            raise InputError(
                f"{path}: is a row of {content['suite']}, version {content['suite_version']!r}, "
                f"and not of {suite.name}, version {suite.recipe.version}"
            )
        entry = Entry(content["label"], str(content["policy"]), dict(content["options"]))
        is_misnamed = entry.label in OPTIONS and entry.label != entry.name
        if not LABEL.fullmatch(entry.label) or is_misnamed or entry.name == BOUND:
            raise InputError(f"{path}: {entry.label!r} is no label for the policy {entry.name!r}")
        table = dict(zip(content["columns"], zip(*content["episodes"], strict=True), strict=True))
        if len(table) < len(content["columns"]):
            raise InputError(f"{path}: two of its columns have the same name")
        if list(zip(table.pop("grid_seed"), table.pop("seed"), strict=True)) != suite.episodes:
            raise InputError(f"{path}: its episodes are not those of {suite.name}")
        failures, hours = np.array(table.pop("failures"), str), suite.settings["hours"]
        numbers = {name: np.array(values, float) for name, values in table.items()}
        for fault, episodes in _faults(numbers):
            if episodes.any():
                city, seed = suite.episodes[int(episodes.argmax())]
                raise InputError(f"{path}: {fault}, in city {city} with the seed {seed}")
        packed = [content["actions"], *content.get("other_actions", [])]
        counts = np.unique(suite.design.city, return_counts=True)[1]
        by_city = [_unpacked(text, counts[at], hours) for at, text in enumerate(packed)]
        return Result(
            entry,
            actions=by_city[0],
            other_actions=by_city[1:],
            statistics=np.column_stack([numbers.pop(name) for name in STATISTICS]),
            seconds=np.repeat(numbers.pop("ms_per_decision")[:, None] / 1000, hours, 1),
            statuses=dict(content["solver_statuses"]),
            failures=failures,
            ledger=numbers,
            stored={"command": content["made_by"]["command"]} | content["made_by"],
        )


def actions_in(cities: Sequence[City], row: Result) -> list[tuple[City, Array]]:
    """The first `cities`, each with the row's actions in it. The kernels would not check those."""
    pairs = list(zip(cities, [row.actions, *row.other_actions], strict=False))
    for city, actions in pairs:
        limits = city.problem.n_choices
        if actions.shape[2] != len(limits) or ((actions < 0) | (actions >= limits)).any():
            raise InputError(f"row {row.entry.label}: city {city.grid_seed} has no such actions")
    return pairs


def _costs(columns: dict[str, Array]) -> dict[str, Array]:
    return {name: values for name, values in columns.items() if name.endswith("_usd")}


def _faults(numbers: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """What no policy can bring about, and the episodes (a mask) in which a row has it."""
    for name, values in numbers.items():
        yield f"the column {name} has a value that is no number", ~np.isfinite(values)
    for name in ["ms_per_decision", *STATISTICS[1:], "lost_kwh", *_costs(numbers)]:
        yield f"the column {name} is negative", numbers[name] < 0
    total = sum(_costs(numbers).values())  # of figures that were each rounded to a cent
    yield "F is not minus the sum of the costs by kind", np.abs(numbers["F"] + total) > 0.1


def write_row(suite: Suite, path: Path, result: Result, made_by: dict[str, Any]) -> None:
    rows, ms = result.episode_rows(), 1000 * result.seconds.mean(1)
    by_episode = zip(suite.episodes, result.failures.tolist(), ms.tolist(), rows, strict=True)
    content = {
        "suite": suite.name,
        "suite_version": suite.recipe.version,
        "label": result.entry.label,
        "policy": result.entry.name,
        "options": result.entry.options,
        "made_by": made_by,
        "solver_statuses": result.statuses,
        "columns": [*_LEADING, *rows[0]],
        "episodes": [
            [*episode, failures, float(f"{time:.3g}"), *(round(v, 2) for v in row.values())]
            for episode, failures, time, row in by_episode
        ],
        "actions": _packed(result.actions),
        "other_actions": list(map(_packed, result.other_actions)),
    }
    files.write(path, content)


def _packed(actions: Array) -> str:
    """Base64 of zlib of 16-bit integers (episodes, entries, hours), in which order they repeat."""
    by_entry = actions.transpose(0, 2, 1).astype("<i2")
    return base64.b64encode(zlib.compress(by_entry.tobytes(), 9)).decode()


def _unpacked(text: str, episodes: int, hours: int) -> Array:
    flat = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i2")
    return flat.reshape(episodes, -1, hours).transpose(0, 2, 1)
