"""A TOML file that names a task, and what to play on it.

The whole file is checked even where only its task is used, so that no misplaced key is passed over.
"""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from experiments.scoring.catalogue import recipe_of
from experiments.scoring.evaluation import Entry
from lsoc_env.base.errors import LIMITS, InputError, listing, warn
from lsoc_env.base.settings import Settings, overlay
from lsoc_env.base.storage import check_version
from lsoc_env.grid.load import CITY_NAMES
from lsoc_env.tables.cells import decode, read_bytes
from lsoc_env.task.build import Task, task_settings
from policies.options import Solver
from policies.registry import check, resolve, with_common

FORMAT_VERSION = 1


class Sweep(Settings):
    """All is run once for each value, with all the `keys` set to it."""

    keys: tuple[str, ...] = Field(min_length=1)  # dotted, such as "task.weights.revenue"
    values: tuple[Any, ...] = Field(min_length=1)
    labels: tuple[str, ...] = ()  # shown in place of the values

    @model_validator(mode="after")
    def _a_label_for_each(self) -> Self:
        if len(self.labels) not in (0, len(self.values)):
            raise ValueError("labels needs one for each value")
        return self


def _settled_by(suite: str) -> dict[str, Any]:
    recipe = recipe_of(suite)
    sampling = {"scenarios": recipe.episodes, "stratified": True, "pool": None, "seed": 0}
    return {"task": task_settings(recipe.env), "protocol": "closed-loop", "sweep": (), **sampling}


class Config(Settings):
    """docs/commands.md has a table of the fields."""

    format_version: int = FORMAT_VERSION
    name: str = Field(pattern=r"^\w[^/\\:]*$")
    title: str = ""
    paper: Literal["exp1", "exp2", "exp3", "exp4", "exp5"] | None = None  # whose tables to show
    policies: tuple[str, ...] = Field(
        default=("sla", "vfa", "cfa", "rh", "base", "none"), min_length=1
    )
    env: str | None = None  # an id, whose settings `task` then changes
    suite: str | None = None  # a published one, which settles the task and the scenarios
    protocol: Literal["plan", "closed-loop", "both"] = "both"
    scenarios: int = Field(default=50, ge=1, le=LIMITS["scenarios"])
    stratified: bool = False  # draw the scenarios by severity from a pool of so many
    pool: int | None = Field(default=None, ge=1, le=LIMITS["scenarios"])
    episodes: int = Field(default=50, ge=0, le=LIMITS["scenarios"])
    samples: int = Field(default=20, ge=0, le=100)  # of `scenarios` each, for the paper's tables
    bound: bool = True
    seed: int = Field(default=0, ge=0)
    solver: Solver = "scip"
    options: dict[str, dict[str, Any]] = Field(default_factory=dict)
    task: Task = Task()
    sweep: tuple[Sweep, ...] = ()

    def against_suite(self) -> list[str]:
        """The keys that ask for another task, or other scenarios, than its suite has."""
        if self.suite is None:
            return []
        own = _settled_by(self.suite)
        own["task"] = Task.parse(own["task"], self.suite)
        return [key for key, value in own.items() if getattr(self, key) != value]

    def entry(self, label: str, protocol: str = "closed-loop") -> Entry:
        options = dict(self.options.get(label, {}))
        name, options = resolve(str(options.pop("policy", label)), options)
        options = with_common(name, solver=self.solver, seed=self.seed) | options
        check(name, options)
        return Entry(label, name, options, protocol)

    def changed(self, changes: dict[str, Any], where: object) -> Self:
        config = self.parse(overlay(self.model_dump(), changes), where)
        try:
            for label in [*config.policies, *config.options]:
                config.entry(label)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        return config

    @classmethod
    def read(cls, path: Path) -> Self:
        """Paths in the file are relative to its folder."""
        notes: list[str] = []
        text = re.sub(r"\r\n?", "\n", decode(read_bytes(path), path, None, notes))
        if notes:
            warn(f"{path} is not UTF-8, as TOML should be, and was read as Windows-1252")
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: is not valid TOML: {error}") from None
        if not content:
            raise InputError(f"{path}: is empty")
        check_version(content.get("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
        try:
            defaults = _settled_by(content["suite"]) if "suite" in content else {}
            if "env" in content:
                defaults["task"] = task_settings(str(content["env"]))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        config = cls.parse(overlay({"name": path.stem} | defaults, content), path)
        if keys := config.against_suite():
            raise InputError(
                f"{path}: {listing(keys)} would change the task or the episodes of the suite "
                f"{config.suite}; take out one or the other"
            )

        def beside(name: str) -> str:
            return os.path.normpath(path.parent / name)

        def part_beside(part: Any) -> Any:
            if isinstance(part, dict):
                return part | {"part": part_beside(part.get("part"))}
            return beside(part) if isinstance(part, str) and ".py" in part else part

        def is_name(grid: str) -> bool:
            return grid.lower() in CITY_NAMES or (
                grid.isidentifier() and not (path.parent / grid).exists()
            )

        files: dict[str, Any] = {}
        files["parts"] = list(map(part_beside, config.task.parts))
        for key in ("grid", "history", "forecast", "contracts", "sources", "temperature"):
            value = getattr(config.task, key)
            if isinstance(value, str) and not (key == "grid" and is_name(value)):
                files[key] = beside(value)
        options = {}
        for label in [*config.policies, *config.options]:
            name = str(config.options.get(label, {}).get("policy", label))
            if name.endswith((".zip", ".json")) or ".py:" in name:
                options[label] = {"policy": beside(name)}
        return config.changed({"task": files, "options": options}, path)
