import numpy as np
import pytest

from policies.lookahead.solvers import Program, SolverError
from policies.options import SOLVERS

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
