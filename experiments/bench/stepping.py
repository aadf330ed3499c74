"""The speed of the envs, and of the peers' bare power flow on the same grid."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import require
from lsoc_env.grid.city import CITIES, build_city
from lsoc_env.grid.load import load_grid
from lsoc_env.grid.to_pandapower import to_pandapower

ENV_ID = "lsoc/Exp1-v0"
BATCH = 256
Figures = dict[str, float]


def _median_us(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return 1e6 * float(np.median(times[1:]))


def _memory_mb() -> float:
    return float(require("psutil", "bench").Process().memory_info().rss / 1e6)


def peers(grid: str) -> Figures:
    """Both keep their model and factorisation between calls, and the grid stays intact."""
    pandapower, net = require("pandapower", "bench"), to_pandapower(load_grid(grid))
    # lightsim2grid would share the slack among substations. Tied to one bus, they are ours.
    first, *others = net.ext_grid.bus
    net.ext_grid = net.ext_grid.iloc[:1]
    pandapower.create_lines_from_parameters(net, [first] * len(others), others, 1, 0, 1e-6, 0, 1)
    pandapower.rundcpp(net)
    with warnings.catch_warnings(action="ignore"):  # about tap columns that are empty
        model = require("lightsim2grid.network", "bench").init_from_pandapower(net)
    voltage = np.ones(len(net.bus), complex)
    angles = np.degrees(np.angle(model.dc_pf(voltage, 1, 1e-8)))
    if not np.allclose(angles, net.res_bus.va_degree, atol=1e-6):
        raise RuntimeError("the peers do not agree on this grid")
    recycle = {"bus_pq": True, "trafo": False, "gen": False}
    return {
        "lightsim2grid dc_pf (µs)": _median_us(lambda: model.dc_pf(voltage, 1, 1e-8), 1000),
        "pandapower rundcpp (µs)": _median_us(lambda: pandapower.rundcpp(net), 20),
        "pandapower rundcpp, recycled (µs)": _median_us(
            lambda: pandapower.rundcpp(net, recycle=recycle), 20
        ),
    }


def _random_actions(space: Any, count: int) -> list[Array]:
    space.seed(0)
    return [space.sample() for _ in range(count)]


def _step_us(env: Any, steps: int) -> float:
    """The mean over random actions, with resets and first-seen outages."""
    actions = _random_actions(env.action_space, 1009)
    began = time.perf_counter()
    for step in range(steps):
        if env.step(actions[step % 1009])[2]:
            env.reset()
    return 1e6 * (time.perf_counter() - began) / steps


def _started(**settings: Any) -> Any:
    env = gymnasium.make(ENV_ID, **settings)
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape or (), int))  # loads the kernels
    return env


def single(grid: str, steps: int, error: float) -> Figures:
    name = "env.step, demand noise (µs)" if error else "env.step (µs)"
    return {name: _step_us(_started(grid=grid, demand={"error": error}), steps)}


def batched(grid: str, steps: int, error: float) -> Figures:
    """A call that only resets counts in the time, but not as a step."""
    envs: Any = gymnasium.make_vec(ENV_ID, BATCH, grid=grid, demand={"error": error})
    problem, actions = envs.problem, _random_actions(envs.action_space, 23)
    envs.reset(seed=0)
    envs.step(actions[0])
    episodes = max(1, steps // (BATCH * problem.hours))
    began = time.perf_counter()
    for call in range(episodes * (problem.hours + 1)):
        envs.step(actions[call % 23])
    step_us = 1e6 * (time.perf_counter() - began) / (episodes * problem.hours * BATCH)
    # The least that a step must do: take the loads that vary to the ports, in the intact grid.
    loads = problem.network.loads if error else problem.contracts.load
    kw, matrix = (
        np.ones((BATCH, len(loads))),
        problem.network.intact.rows(loads),
    )
    product_us = _median_us(lambda: kw @ matrix, 100) / BATCH
    tail = ", demand noise (µs)" if error else " (µs)"
    return {f"env-step of {BATCH}{tail}": step_us, f"bare matrix product{tail}": product_us}


def endurance(grid: str, steps: int) -> Figures:
    env, figures = _started(grid=grid), {}
    for quarter in range(1, 5):
        _step_us(env, steps // 4)
        figures[f"memory after {quarter * (steps // 4):,} steps (MB)"] = _memory_mb()
    return figures


def scaled(grid: str, factor: int, steps: int) -> Figures:
    """A short run, in which most outages are new; and then one episode over and over."""
    began = time.perf_counter()
    env = _started(grid=build_city(CITIES[grid].times(factor), 0))
    figures = {"generate and make (s)": time.perf_counter() - began}
    figures["env.step, first episodes (µs)"] = _step_us(env, steps)

    def episode() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    actions = _random_actions(env.action_space, env.unwrapped.problem.hours)
    figures["env.step, known outages (µs)"] = _median_us(episode, 9) / len(actions)
    figures["memory (MB)"] = _memory_mb()
    return {f"{factor}× grid: {name}": value for name, value in figures.items()}
