"""Observations that are flat, scaled, or laid out on a graph."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers import FlattenObservation, TransformObservation

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.threaded import blocks_of
from lsoc_env.env import by_env
from lsoc_env.graph import GridGraph, SupplyGraph
from lsoc_env.model.problem import Problem
from lsoc_env.wrappers.scales import scaled, scaled_space
from lsoc_env.wrappers.wrapped import Env, is_vector, problems_of


class FlatObservation(FlattenObservation):
    """Joins the observation's keys, in alphabetical order, into one `Box` (total size,).

    Args:
        env: One env or a vector env.

    Attributes:
        func: Internal. The function that flattens an observation.
    """

    def __new__(cls, env: Any = None) -> Any:
        if is_vector(env):
            space = env.single_observation_space
            flat = partial(_flat, keys=list(space))
            return _VectorObservation(env, flat, flat, gymnasium.spaces.flatten_space(space))
        return super().__new__(cls)

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        # Gymnasium's is a lambda, which does not pickle.
        self.func = partial(gymnasium.spaces.flatten, env.observation_space)


def _flat(observation: dict[str, Array], keys: list[str]) -> Array:
    return np.concatenate([observation[key] for key in keys], axis=-1)


class ScaleObservation(TransformObservation):
    """Brings each key near the range −1 to 1, and keeps its shape.

    The scales are fixed, and are the same for every task and city, so there are no statistics to
    save with a model.

    Args:
        env: One env or a vector env, with its own observations. So put this wrapper inside
            `FlatObservation`.
    """

    def __new__(cls, env: Any = None) -> Any:
        if is_vector(env):
            space = scaled_space(_bare(env.single_observation_space, "ScaleObservation"))
            return _VectorObservation(env, scaled, scaled, space)
        return super().__new__(cls)

    def __init__(self, env: Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        space = scaled_space(_bare(env.observation_space, "ScaleObservation"))
        super().__init__(env, scaled, space)


def _bare(space: Any, wrapper: str) -> Any:
    is_ours = isinstance(space, gymnasium.spaces.Dict) and "feeders_out" in space.spaces
    if not is_ours or space["feeders_out"].low.any():
        raise InputError(f"{wrapper} needs the bare observation: put it inside the other wrappers")
    return space


class GraphObservation(TransformObservation):
    """Lays the observation out on a graph.

    Args:
        env: One env or a vector env of one city, with its own observations.
        problem: The env's Problem. It is needed only where another wrapper hides the env.
        compact: Whether to use a `SupplyGraph`, which is far smaller, in place of a `GridGraph`.

    Attributes:
        graph: That graph. It gives the shapes and the names of the columns.
    """

    def __new__(cls, env: Any = None, problem: Problem | None = None, compact: bool = False) -> Any:
        if is_vector(env):
            _bare(env.single_observation_space, "GraphObservation")
            graph = _graph(env, problem, compact)
            of_batch = graph if compact else partial(_each, graph)
            wrapped: Any = _VectorObservation(env, of_batch, graph, graph.space())
            wrapped.graph = graph
            return wrapped
        return super().__new__(cls)

    def __init__(self, env: Env, problem: Problem | None = None, compact: bool = False) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, compact=compact)
        _bare(env.observation_space, "GraphObservation")
        self.graph = _graph(env, problem, compact)
        super().__init__(env, self.graph, self.graph.space())


def _graph(env: Any, problem: Problem | None, compact: bool) -> Any:
    (city, _), *others = blocks_of(problems_of(env, problem))
    if others:
        raise InputError("each city has a graph of its own size: make a vector env for each")
    return (SupplyGraph if compact else GridGraph)(city)


def _each(graph: GridGraph, observations: dict[str, Array]) -> dict[str, Array]:
    graphs = [graph(observation) for observation in by_env(observations)]
    return {key: np.stack([one[key] for one in graphs]) for key in graphs[0]}


class _VectorObservation(VectorWrapper):
    """Unlike Gymnasium's, it serves same-step autoreset too, by changing each final observation."""

    def __init__(self, env: VectorEnv, of_batch: Any, of_one: Any, space: Any) -> None:
        super().__init__(env)
        self._of_batch, self._of_one = of_batch, of_one
        self.single_observation_space = space
        self.observation_space = batch_space(space, env.num_envs)

    def reset(self, **arguments: Any) -> Any:
        observations, infos = self.env.reset(**arguments)
        return self._of_batch(observations), infos

    def step(self, actions: Any) -> Any:
        observations, *rest, infos = self.env.step(actions)
        for env in np.flatnonzero(infos.get("_final_obs", ())):
            infos["final_obs"][env] = self._of_one(infos["final_obs"][env])
        return self._of_batch(observations), *rest, infos
