"""The native vector env: one batched transition for all its envs."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.threaded import Engines
from lsoc_env.engine.transition import as_action
from lsoc_env.env import LoadCurtailmentEnv, step_info
from lsoc_env.model.draws import draw_episodes
from lsoc_env.model.state import State, action_masks, initial_state
from lsoc_env.render import draw


class LoadCurtailmentVectorEnv(VectorEnv):
    """`num_envs` envs that behave as `LoadCurtailmentEnv`s seeded `seed`, `seed + 1`, ...

    `autoreset_mode` is next-step or same-step. All episodes have one length, so the envs move in
    lockstep and end together. `threads` share the batch. Other keywords are those of the single
    env.
    """

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        **arguments: Any,
    ) -> None:
        mode = AutoresetMode(autoreset_mode)
        if mode == AutoresetMode.DISABLED or min(num_envs, threads) < 1:
            raise InputError(
                "a vector env needs num_envs and threads ≥ 1, and next-step or same-step autoreset"
            )
        single = LoadCurtailmentEnv(**arguments)
        self.problem, self.num_envs, self.render_mode = single.problem, num_envs, single.render_mode
        self.metadata = {**single.metadata, "autoreset_mode": mode}
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, num_envs)
        self.observation_space = batch_space(single.observation_space, num_envs)
        self._engines = Engines(self.problem, num_envs, threads)
        self._rngs: list[np.random.Generator | None] = [None] * num_envs
        self._state: State | None = None
        self._draws = np.empty(0)

    @property
    def state(self) -> State:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset() first")
        return self._state

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError("the envs move in lockstep: reset all of them, or none")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else list(seed)
        if len(seeds) != self.num_envs:
            raise InputError(f"{len(seeds)} seeds were given for {self.num_envs} envs")
        rngs = [
            rng if own is None and rng is not None else seeding.np_random(own)[0]
            for own, rng in zip(seeds, self._rngs, strict=True)
        ]
        self._rngs = list(rngs)
        self._draws = draw_episodes(self.problem, rngs).T
        self._state = initial_state(self.problem, self._draws[0])
        return self._engines.observe(self._state), {}

    def step(self, actions: Array) -> tuple[dict[str, Array], Array, Array, Array, dict[str, Any]]:
        problem, state, never = self.problem, self.state, np.zeros(self.num_envs, bool)
        hour = state.hour[0] + 1
        if hour > problem.hours:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        requests = as_action(actions, (self.num_envs, len(problem.n_choices)))
        self._state, outcome, observation = self._engines.step(state, requests, self._draws[hour])
        figures: Any = [] if outcome.ledger is None else outcome.ledger.T
        own = outcome.levels, outcome.rejected, outcome.totals.T, figures
        info = step_info(self._engines.ledger, *own)
        info |= {f"_{name}": ~never for name in info}
        terminated = np.full(self.num_envs, hour == problem.hours)
        if hour == problem.hours and self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
            final = np.empty(self.num_envs, object)
            rows = zip(*observation.values(), strict=True)
            final[:] = [dict(zip(observation, row, strict=True)) for row in rows]
            info = {"final_obs": final, "final_info": info}
            info |= {f"_{name}": ~never for name in info}
            observation = self.reset()[0]
        return observation, outcome.reward, terminated, never, info

    def action_masks(self) -> Array:
        """(envs, choices of all entries), as the single env's."""
        return action_masks(self.problem, self.state)

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        states = (self.state.take([env]) for env in range(self.num_envs))
        return tuple(draw(self.render_mode, self.problem, state) for state in states)
