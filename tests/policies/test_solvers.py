"""Which solver a look-ahead gets, its limit of work, and what follows when it fails."""

import numpy as np
import pytest
from ortools.linear_solver.python import model_builder_helper
from ortools.math_opt.python import mathopt

import policies
from experiments.scoring import scenarios
from experiments.scoring.evaluation import BOUND, Entry, evaluate
from experiments.scoring.parallel import workers
from lsoc_env import make_problem
from lsoc_env.base.errors import warn_once
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.state import initial_state
from policies.lookahead import solvers
from policies.lookahead.solvers import Program, SolverError
from policies.options import SOLVERS
from policies.rollout import play


@pytest.fixture(scope="module")
def town():
    """A few hours of the peak, with enough feeders out to lose load."""
    settings = {
        "failures": {"out": ["A", "B", "C"]},
        "demand": {"start_hour": 14, "auto_loading": 2},
    }
    return make_problem("EventSmall", hours=4, **settings)


def planned(problem, **options):
    policy = policies.make("mpc", problem, **options)
    return policy.look_ahead(initial_state(problem, supposed_draws(problem)[:1]))[1], policy.status


@pytest.mark.parametrize("name", ["mpc", "sla"])
@pytest.mark.parametrize(
    ("solver", "used"), [("scip", "glop"), ("highs", "highs_lp"), ("cp-sat", "glop")]
)
def test_the_solver_is_used_or_the_user_is_told(name, solver, used, town, monkeypatch, caplog):
    asked, helper = [], model_builder_helper.ModelSolverHelper
    monkeypatch.setattr(
        model_builder_helper, "ModelSolverHelper", lambda kind: asked.append(kind) or helper(kind)
    )
    warn_once.cache_clear()
    next(play(town, policies.make(name, town, solver=solver), supposed_draws(town)))
    assert asked == [used]
    assert ("solves only integer programs" in caplog.text) == (solver == "cp-sat")


def test_both_linear_solvers_find_one_optimum_and_stop_at_the_limit_of_work(town, monkeypatch):
    assert planned(town, solver="highs")[0] == pytest.approx(planned(town)[0], rel=1e-6)
    monkeypatch.setattr(solvers, "SIMPLEX_STEPS", 0)
    with pytest.raises(solvers.SolverError, match=r"not solved in 0 iterations: glop .* highs_lp"):
        planned(town)


def test_cp_sat_solves_mpcs_integer_program(town):
    found, status = planned(town, whole=True, horizon=1, solver="cp-sat")
    assert status == "optimal"
    assert found == pytest.approx(planned(town, whole=True, horizon=1)[0], rel=1e-3)


@pytest.mark.parametrize("sources", [{}, {"batteries": True}], ids=["integer", "linear"])
def test_a_solvers_error_in_the_bound_costs_that_row_alone(sources, monkeypatch):
    def fails(*_, **__):
        raise RuntimeError("numerical trouble")

    monkeypatch.setattr(mathopt, "solve", fails)
    monkeypatch.setattr(solvers, "SIMPLEX_STEPS", 0)
    problem = make_problem("Small", **sources)
    entries = [Entry(name, name, {}) for name in (BOUND, "rule")]
    with workers(1):
        ((bound, rule),) = evaluate(
            "", [(problem, scenarios.sampled(problem, 2, 0))], entries, False
        )
    assert "on solving: SolverError" in bound.error
    assert not rule.error and len(rule.f) == 2


VALID = {"lower": 0, "upper": 4, "coefficient": 2, "limit": 6, "reward": 5, "offset": 1}


def program(lower, upper, coefficient, limit, reward, offset):
    model = Program()
    x = model.variables(1, lower, upper, integer=True)
    model.add(model.rows(1, upper=limit), x, coefficient)
    model.reward(x, reward)
    model.offset = offset
    return model


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "fault", [*({name: np.nan} for name in VALID), {"lower": 5}, {"reward": np.inf}], ids=str
)
def test_an_invalid_model_is_a_solver_error(solver, fault):
    assert program(**VALID).solve(solver, 10).objective == pytest.approx(16)
    with pytest.raises(SolverError) as caught:
        program(**VALID | fault).solve(solver, 10)
    assert "has no attribute" not in str(caught.value)
    with pytest.raises(SolverError):
        program(**VALID | fault).relax(solver.replace("cp-sat", "scip"))
