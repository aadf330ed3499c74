"""A suite: stratified episodes that are drawn once, and then kept as data."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from experiments.scoring.catalogue import Recipe, recipe_of
from experiments.scoring.episodes import City, stratified
from experiments.scoring.intervals import ALL_CITIES, POOL, Design
from experiments.scoring.progress import progress
from experiments.scoring.tasks import choose_cities
from experiments.suites import files
from experiments.suites.fingerprint import changes, fingerprint
from lsoc_env.base.errors import InputError, listing
from lsoc_env.base.storage import read_json
from lsoc_env.task.build import Task, task_settings

COLUMNS = ["grid_seed", "seed", "stratum", "weight"]


@dataclass(frozen=True)
class Suite:
    """Its pool is the population by definition, so the main intervals have no pool error."""

    name: str
    recipe: Recipe
    settings: dict[str, Any]  # all of the task's, as they were when it was frozen
    fingerprints: dict[int, dict[str, float]]  # by grid seed
    contracts: dict[int, list[str]]  # likewise the loads that have a contract
    episodes: list[tuple[int, int]]  # each one's grid seed and seed, city after city
    design: Design

    @staticmethod
    def load(name: str, path: Path | None = None) -> "Suite":
        recipe, path = recipe_of(name), path or files.DATA / name / "suite.json"
        content = read_json(path, files.FORMAT_VERSION)
        with files.reading(path):
            if content["recipe"] != recipe._asdict():
                raise InputError(f"{path}: was frozen from another recipe, {content['recipe']}")
            fingerprints = {city["grid_seed"]: city["fingerprint"] for city in content["cities"]}
            grid_seed, seed, stratum, weight = zip(*content["episodes"], strict=True)
            pool = np.array([city["pool_by_stratum"] for city in content["cities"]]).T
            due = pool.sum(1) / np.bincount(stratum) / recipe.pool
            if len(seed) != recipe.episodes or not np.allclose(weight, due[list(stratum)]):
                raise InputError(f"{path}: its episodes' weights do not follow from its strata")
            design = Design(
                city=np.array([list(fingerprints).index(one) for one in grid_seed]),
                weight=np.array(weight),
                populations=(POOL, ALL_CITIES),
                stratum=np.array(stratum),
                pool=pool,
            )
            episodes = list(zip(grid_seed, seed, strict=True))
            contracts = {city["grid_seed"]: city["contracts"].split() for city in content["cities"]}
            settings = content["settings"]
            return Suite(name, recipe, settings, fingerprints, contracts, episodes, design)

    @property
    def title(self) -> str:
        return f"{self.name}, {len(self.episodes)} episodes in {len(self.fingerprints)} cities"

    @cached_property
    def cities(self) -> list[City]:
        built = []
        with progress(f"{self.name}: building the cities", len(self.fingerprints)) as advance:
            for grid_seed in self.fingerprints:
                built.append(self.city(grid_seed))
                advance()
        return built

    def city(self, grid_seed: int) -> City:
        """Build a city, and refuse it if it is not the one that was frozen."""
        task = task_of(self.recipe)
        changed = [f"the setting {key}" for key in changes(self.settings, _settings(task))]
        seeds = [seed for of_city, seed in self.episodes if of_city == grid_seed]
        contracts: dict[str, Any] = {load: {} for load in self.contracts[grid_seed]}
        own = {"grid_seed": grid_seed, "contracts": contracts}
        city = City(task.model_copy(update=own).build(), seeds, grid_seed)
        differing = changes(self.fingerprints[grid_seed], fingerprint(city))
        if changed := changed or [f"the {part} of city {grid_seed}" for part in differing]:
            raise InputError(
                f"suite {self.name}: {listing(changed, 4)} changed since it was frozen, so scores "
                "would not compare with its stored rows; use a release of lsoc-env as published"
            )
        return city

    def refuse_changes(self, given: dict[str, Any]) -> None:
        """`given` has the flags or keywords, by name, that were set beside the suite."""
        own = self.recipe._asdict() | {"stratified": True}
        del own["version"]  # the suite's, where a keyword would mean the task's
        if changed := [key for key, value in given.items() if key not in own or own[key] != value]:
            raise InputError(
                f"suite {self.name}: {listing(changed)} would change its task or its episodes, "
                "and scores would not compare with its stored rows. For episodes of your own, "
                f"leave out the suite, and give --env {self.recipe.env} --stratified"
            )


def task_of(recipe: Recipe) -> Task:
    return Task.parse(task_settings(recipe.env), recipe.env)


def _settings(task: Task) -> dict[str, Any]:
    return task.model_dump(mode="json", exclude={"files"})


def _about(city: City) -> dict[str, Any]:
    contracts = " ".join(city.problem.grid.loads.name[city.problem.contracts.load])
    return {"grid_seed": city.grid_seed, "fingerprint": fingerprint(city), "contracts": contracts}


def freeze(name: str, path: Path) -> None:
    """Screen the recipe's pool, draw its episodes, and write them to `path`."""
    recipe = recipe_of(name)
    pool = choose_cities(recipe.env, {}, recipe.pool, recipe.cities, recipe.split, "")
    cities, design = stratified(name, pool, recipe.episodes)
    assert design.stratum is not None and design.pool is not None
    seeds = [(city.grid_seed, seed) for city in cities for seed in city.seeds]
    sampling = zip(seeds, design.stratum.tolist(), design.weight.tolist(), strict=True)
    content = {
        "suite": name,
        "recipe": recipe._asdict(),
        "command": f"lsoc suite freeze {name}",
        "settings": _settings(task_of(recipe)),
        "cities": [
            _about(city) | {"pool_by_stratum": pool}
            for city, pool in zip(cities, design.pool.T.tolist(), strict=True)
        ],
        "columns": COLUMNS,
        "episodes": [[*episode, stratum, weight] for episode, stratum, weight in sampling],
    }
    files.write(path, content)
