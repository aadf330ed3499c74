"""From what names a task (an id, a TOML file, an env or a Problem) to its Problems and seeds."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from experiments.scoring.config import Config
from experiments.scoring.episodes import City
from experiments.scoring.guard import private_copy
from lsoc_env.base.errors import InputError, check_limit, listing, unknown, warn
from lsoc_env.base.settings import overlay
from lsoc_env.base.user_code import load_module
from lsoc_env.env import LoadCurtailmentEnv
from lsoc_env.model.problem import Problem
from lsoc_env.task.build import Task, task_settings
from lsoc_env.task.presets import CITY_SEEDS, SEEDS

SPLITS = ("test", "validation", "private")
LEAST_SECRET = 16  # characters
LEAST_PRIVATE = 2**62


def problems_of(env: Any, changes: dict[str, Any], grid_seeds: list[int] | None) -> list[Problem]:
    """The task's Problem, or one for each grid seed. Notes go to the `lsoc` logger."""
    if grid_seeds and "grid_seed" in changes:
        raise InputError("give cities or a grid seed, not both")
    settings = _settings(env)
    if isinstance(settings, Problem):
        if changes or grid_seeds:
            raise InputError("a ready env or problem takes no settings or cities; give its id")
        return [private_copy(settings)]
    settings = overlay(settings, changes)
    seeded = [{"grid_seed": seed} for seed in grid_seeds] if grid_seeds else [{}]
    problems = [Task.parse(settings | seed, env).build() for seed in seeded]
    for at, seed in enumerate(grid_seeds or ()):
        if seed >= LEAST_PRIVATE:
            notes = tuple(note.replace(str(seed), "(private)") for note in problems[at].notes)
            problems[at] = replace(problems[at], notes=notes)
    for note in dict.fromkeys(note for problem in problems for note in problem.notes):
        warn(note)
    return problems


def _settings(env: Any) -> dict[str, Any] | Problem:
    if isinstance(env, gymnasium.Env) and isinstance(env.unwrapped, LoadCurtailmentEnv):
        _refuse_wrappers(env, _wrappers(env), type(env.unwrapped) is LoadCurtailmentEnv)
        return env.unwrapped.problem
    if isinstance(env, Problem):
        return env
    if not isinstance(env, str | os.PathLike):
        raise InputError(f"env: expected an id, a TOML file, an env or a Problem, got {env!r}")
    if (name := os.fspath(env)).lower().endswith(".toml"):
        return dict(Config.read(Path(name)).task.model_dump())
    module, _, env_id = name.rpartition(":")
    if module:
        _import(module)
    if (spec := gymnasium.registry.get(env_id)) is None:
        return task_settings(name)
    wrappers = [wrapper.name for wrapper in spec.additional_wrappers]
    ours = spec.entry_point in ("lsoc_env.env:LoadCurtailmentEnv", LoadCurtailmentEnv)
    _refuse_wrappers(name, wrappers + ["TimeLimit"] * bool(spec.max_episode_steps), ours)
    keywords = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    if problem := keywords.pop("problem", None):
        return _settings(problem)
    return overlay(task_settings(keywords.pop("task", "Exp1")), keywords)


def _wrappers(env: Any) -> list[str]:
    if not isinstance(env, gymnasium.Wrapper):
        return []
    harmless = type(env).__name__ in ("OrderEnforcing", "PassiveEnvChecker")
    return [type(env).__name__] * (not harmless) + _wrappers(env.env)


def _refuse_wrappers(env: object, wrappers: list[str], is_ours: bool) -> None:
    """Policies are scored on the Problem, so whatever else an env does would be passed over."""
    if not is_ours:
        raise InputError(f"{env}: is not lsoc_env.env:LoadCurtailmentEnv with settings")
    if wrappers:
        raise InputError(
            f"{env}: scores are taken without wrappers, and it has {listing(wrappers)}; give the "
            "bare env, and let the policy do what the wrappers did"
        )


def _import(module: str) -> None:
    try:
        load_module(module)
    except Exception as error:  # it is the user's code
        raise InputError(f"importing {module} failed: {type(error).__name__}: {error}") from None


def city_seeds(split: str, count: int | None) -> list[int] | None:
    if count is None:
        return None
    if not 1 <= count <= len(CITY_SEEDS[split]):
        raise InputError(
            f"cities: there are 1 to {len(CITY_SEEDS[split])} for {split}, not {count}"
        )
    return list(CITY_SEEDS[split][:count])


def choose_cities(
    env: Any, changes: dict[str, Any], episodes: int, cities: int | None, split: str, secret: str
) -> list[City]:
    """The episodes are dealt out in turn, so no two cities share a seed."""
    if split not in SPLITS:
        raise unknown("split", split, SPLITS)
    check_limit(episodes, "scenarios", "episodes")
    if episodes < max(1, cities or 1):
        raise InputError(f"episodes: {episodes} is too few; there must be one for each city")
    grid_seeds = city_seeds("test" if split == "private" else split, cities)
    if split == "private":
        seeds = _private(secret, 0, episodes)
        grid_seeds = grid_seeds and _private(secret, 1, len(grid_seeds))
    else:
        seeds = list(SEEDS[split][:episodes])
    problems = problems_of(env, changes, grid_seeds)
    return [
        City(problem, seeds[at :: len(problems)], grid_seeds[at] if grid_seeds else None)
        for at, problem in enumerate(problems)
    ]


def fingerprint(secret: str) -> str:
    """Tells whether two runs had one secret, and gives nothing of it away."""
    return hashlib.sha256(b"fingerprint " + secret.encode()).hexdigest()[:16]


def _private(secret: str, stream: int, count: int) -> list[int]:
    """Far above the public seeds, and too many to search."""
    if len(secret) < LEAST_SECRET:
        raise InputError(f"a secret needs at least {LEAST_SECRET} characters")
    rng = np.random.default_rng([stream, *hashlib.sha256(secret.encode()).digest()])
    return list(rng.integers(LEAST_PRIVATE, 2 * LEAST_PRIVATE, count).tolist())
