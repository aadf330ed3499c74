import functools
import itertools

import numpy as np
import pytest

import policies
from experiments.scoring import scenarios
from experiments.scoring.scores import replay
from lsoc_env import make_problem
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import transition
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.state import State, initial_state
from policies.bound import upper_bound, why_no_bound
from policies.options import SOLVERS
from policies.rollout import play
from tests.cases import all_paths, tiny_problem

NAMES = ["none", "base", "rh", "cfa", "vfa", "sla"]


def total(problem, policy, draws):
    return sum(step.outcome.reward[0] for step in play(problem, policy, draws))


def optimum(problem, paths, probability):
    """Dynamic programming over states, knowing of the paths only what has happened so far."""
    actions = np.array(list(itertools.product(*map(range, problem.contracts.n_levels))))
    first, calm = initial_state(problem, supposed_draws(problem)[:1]), supposed_draws(problem)[1:2]
    engine = Engine(problem, len(actions))

    @functools.cache
    def value(hour, possible, notified, locked):
        if hour == problem.hours:
            return 0.0
        state = first._replace(
            hour=np.array([hour]),
            out=paths[possible[0], hour][None],
            notified=np.frombuffer(notified, np.int8).reshape(first.notified.shape),
            locked=np.frombuffer(locked, np.int16)[None],
        )
        after, outcome = transition(
            engine,
            State.take(state, [0] * len(actions)),
            actions,
            calm.repeat(len(actions)),
        )
        groups = {}
        for path in possible:
            groups.setdefault(paths[path, min(hour + 1, problem.hours - 1)].tobytes(), []).append(
                path
            )
        return max(
            probability[list(possible)].sum() * reward
            + sum(
                value(hour + 1, tuple(g), after.notified[a].tobytes(), after.locked[a].tobytes())
                for g in groups.values()
            )
            for a, reward in enumerate(outcome.reward)
        )

    return value(0, tuple(range(len(paths))), first.notified.tobytes(), first.locked.tobytes())


@pytest.mark.parametrize("seed", range(4))
def test_bound_over_optimum_over_every_policy(seed):
    problem = tiny_problem(seed, hours=5, loads=2)
    paths = all_paths(problem)
    probability, episodes = (
        problem.failures.probability(paths),
        [supposed_draws(problem, p) for p in paths],
    )
    assert probability.sum() == pytest.approx(1)
    bounds, best = (
        [upper_bound(problem, draws)[0] for draws in episodes],
        optimum(problem, paths, probability),
    )
    assert probability @ bounds >= best - 1e-6
    for name in NAMES:
        policy = policies.make(name, problem)
        assert best >= probability @ [total(problem, policy, draws) for draws in episodes] - 1e-6
    for at in (0, 7, -1):  # the bound is tight: the optimum of one who knows the path
        known = optimum(problem, paths[[at]], np.ones(1))
        for solver in SOLVERS:
            bound = upper_bound(problem, episodes[at], solver)[0]
            assert known - 1e-6 <= bound <= known + 2e-3 * abs(known) + 1


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"task": "Exp1"}, marks=pytest.mark.extras),
        {"task": "Contracts", "grid": "small"},
        {"task": "Small", "demand": {"error": 0.1}},
    ],
    ids=["city", "partial compliance", "noise"],
)
def test_no_policy_passes_the_bound_in_any_scenario(settings):
    problem = make_problem(**settings)
    made = [
        policies.make(n, problem, **({"iterations": 3} if n in ("cfa", "vfa") else {}))
        for n in NAMES
    ]
    for draws in scenarios.sampled(problem, 2, 0):
        bound, actions, _ = upper_bound(problem, draws)
        trace = replay(problem, draws[None], actions[None])
        reached = trace.rewards.sum()
        assert not trace.rejected.any() and bound >= reached == pytest.approx(bound, rel=3e-3)
        assert max(total(problem, policy, draws) for policy in made) <= bound


def test_there_is_no_bound_where_actions_change_the_failures():
    assert "depend on overload" in why_no_bound(make_problem("Heatwave", grid="small"))
