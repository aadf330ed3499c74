"""A mixed-integer program built from arrays, and its solution through OR-Tools."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import warn_once

GAP = 1e-4
# CP-SAT knows only integers, so it counts continuous variables in steps of 1 / CP_SAT_SCALE.
CP_SAT_SCALE = 1000
CP_SAT_STEPS = 100_000  # over a continuous variable's range, in a program that has equalities
SIMPLEX_STEPS = 20  # the most iterations of an LP, for each of its rows and variables
# For a short search. The relaxation is nearly tight, so more cuts, restarts and strong
# branching would only cost time.
_SCIP = {
    "separating/maxroundsroot": 3,
    "separating/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "branching/pscost/priority": 1_000_000,
}
# The solvers of an LP. Each stands in for the other, where that cannot solve it to its tolerance.
_LINEAR = {
    "glop": "use_dual_simplex: true use_preprocessing: false max_number_of_iterations: {0}",
    "highs_lp": "output_flag=false\nsimplex_iteration_limit={0}",
}


class SolverError(RuntimeError):
    """A solver gave no answer."""


@contextmanager
def _as_solver_error() -> Iterator[None]:
    try:
        yield
    except SolverError:
        raise
    except (RuntimeError, ValueError, AssertionError, AttributeError) as error:
        # OR-Tools 9.15 raises AttributeError while it translates the error that has the cause.
        cause = error.__context__ if isinstance(error, AttributeError) else None
        raise SolverError(f"the solver stopped with an error: {cause or error}") from error


class Result(NamedTuple):
    values: Array | None  # None if the work limit came before any solution
    objective: float
    bound: float  # no solution is better
    status: str  # "optimal" within the gap, or "work limit"


class Program:
    """A maximisation, to which variables and rows are added in blocks."""

    def __init__(self) -> None:
        self.n_variables = self.n_rows = 0
        self.offset = 0.0
        self._variables: list[Any] = []
        self._rows: list[Any] = []
        self._entries: list[Any] = []
        self._objective: list[Any] = []
        self._definitions: list[Any] = []

    def variables(
        self, shape: Any, lower: Any, upper: Any, integer: bool = False, start: Any = np.nan
    ) -> Array:
        """Add variables, and return their numbers in this shape.

        Where all variables have a `start`, the solver begins from that solution.
        """
        numbers = self.n_variables + np.arange(np.prod(shape)).reshape(shape)
        self.n_variables += numbers.size
        self._variables.append(_flat(numbers, lower, upper, integer, start)[1:])
        return numbers

    def rows(self, shape: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
        """Add empty rows, and return their numbers in this shape."""
        numbers = self.n_rows + np.arange(np.prod(shape)).reshape(shape)
        self.n_rows += numbers.size
        self._rows.append(_flat(numbers, lower, upper)[1:])
        return numbers

    def variables_at(self, mask: Array, lower: Any, upper: Any, integer: bool = False) -> Array:
        """Variables where the mask holds, and -1 elsewhere. The bounds broadcast to it."""
        numbers = np.full(mask.shape, -1)
        lower, upper = _masked(mask, lower, upper)
        numbers[mask] = self.variables(mask.sum(), lower, upper, integer)
        return numbers

    def rows_at(self, mask: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
        """Rows where the mask holds, and -1 elsewhere."""
        numbers = np.full(mask.shape, -1)
        numbers[mask] = self.rows(mask.sum(), *_masked(mask, lower, upper))
        return numbers

    def add(self, rows: Any, variables: Any, coefficients: Any = 1.0) -> None:
        """Add terms to rows. The arguments broadcast, and a row or variable of -1 is skipped."""
        self._entries.append(_flat(rows, variables, coefficients))

    def require(
        self, where: Any, terms: list[tuple[Any, Any]], lower: Any = -np.inf, upper: Any = np.inf
    ) -> Array:
        """Add rows lower ≤ Σ coefficients · variables ≤ upper, in a shape or where a mask holds."""
        rows = (self.rows_at if isinstance(where, np.ndarray) else self.rows)(where, lower, upper)
        for variables, coefficients in terms:
            self.add(rows, variables, coefficients)
        return rows

    def reward(self, variables: Any, coefficients: Any) -> None:
        """Add terms to the objective, as `add` does to rows."""
        self._objective.append(_flat(variables, coefficients))

    def define(self, variables: Array, rows: Array) -> None:
        """Note that these variables only name sums of others, so `relax` can substitute them out.

        Each one's row must be  Σ other terms − variable = constant, with no such variable among
        the other terms, and those terms must keep it within its bounds.
        """
        self._definitions.append(_flat(variables, rows))

    @_as_solver_error()
    def solve(
        self,
        solver: str,
        nodes: int,
        absolute_gap: float = 0.0,
        gap: float = GAP,
        has_equalities: bool = False,
    ) -> Result:
        """Stop on the gap or after `nodes` of work: never on the clock, so that runs repeat.

        Say `has_equalities` where rows tie continuous variables exactly, as a balance does. Hardly
        any point of CP-SAT's lattice meets such a row, so all rows are then widened by the most
        that rounding to the lattice can move them.
        """
        from ortools.math_opt.python import mathopt

        lower, upper, integer, start = _joined(self._variables)
        unit = np.where(integer | (solver != "cp-sat"), 1.0, 1 / CP_SAT_SCALE)
        on_lattice, play = unit < 1, np.zeros(len(unit))
        if has_equalities:
            unit[on_lattice] = ((upper - lower)[on_lattice] / CP_SAT_STEPS).clip(min=1e-7)
            play = on_lattice * unit / 2
        bounds = (lower - play) / unit, (upper + play) / unit
        proto, objective = self._proto(*bounds, integer | on_lattice, unit, play)
        parameters = mathopt.SolveParameters(
            relative_gap_tolerance=gap, absolute_gap_tolerance=absolute_gap
        )
        if solver == "cp-sat":
            parameters.threads = 1
            # In OR-Tools 9.15 its presolve cuts off the optimum of many of these models.
            parameters.cp_sat.cp_model_presolve = False
            parameters.cp_sat.mip_max_bound = 1e12
            parameters.cp_sat.linearization_level = 2
            parameters.cp_sat.max_deterministic_time = 2 + nodes / 100
        else:
            parameters.node_limit = nodes
        if solver == "scip" and nodes < 100:
            parameters.presolve = parameters.heuristics = mathopt.Emphasis.LOW
            parameters.gscip.int_params.update(_SCIP)
        kinds = mathopt.SolverType
        kind = {"scip": kinds.GSCIP, "highs": kinds.HIGHS, "cp-sat": kinds.CP_SAT}[solver]
        model = mathopt.Model.from_model_proto(proto)
        variables = list(model.variables())
        hinted = mathopt.ModelSolveParameters()
        if not np.isnan(start).any() and solver != "cp-sat":  # its lattice would round it off
            first = dict(zip(variables, (1.0 * start).tolist(), strict=True))
            hinted.solution_hints.append(mathopt.SolutionHint(first))
        result = mathopt.solve(model, kind, params=parameters, model_params=hinted)
        reason, reasons = result.termination.reason, mathopt.TerminationReason
        if reason not in (reasons.OPTIMAL, reasons.FEASIBLE, reasons.NO_SOLUTION_FOUND):
            raise SolverError(f"{solver} ended with {reason.name}: {result.termination.detail}")
        values = None
        if result.has_primal_feasible_solution():
            values = unit * result.variable_values(variables)
        rounding = np.abs(objective[on_lattice]).sum()
        status = "optimal" if reason == reasons.OPTIMAL else "work limit"
        found = result.termination.objective_bounds
        return Result(values, found.primal_bound, found.dual_bound + rounding, status)

    @_as_solver_error()
    def relax(self, solver: str) -> tuple[Array, float]:
        """The values and the optimum of the linear relaxation, in which no variable is integer.

        HiGHS solves it for the `solver` "highs". The other two are for integer programs, and GLOP
        takes their place. The limit of work is in simplex iterations, so that runs repeat.
        """
        from ortools.linear_solver.python import model_builder_helper as helper

        # MathOpt would take longer to receive these models than GLOP takes to solve them.
        lower, upper, *_ = (part.astype(float) for part in _joined(self._variables))
        row_lower, row_upper, matrix, objective = self._arrays()
        if not np.isfinite(self.offset):  # the one number that the solver does not get
            raise SolverError(f"the objective's offset is {self.offset}")
        kept, rows, expand, constant = self._substitution(matrix, row_lower)
        shift, model = matrix @ constant, helper.ModelBuilderHelper()
        model.fill_model_from_sparse_data(
            lower[kept],
            upper[kept],
            -objective @ expand,
            (row_lower - shift)[rows],
            (row_upper - shift)[rows],
            sparse.csr_matrix((matrix[rows] @ expand).sorted_indices()),
        )
        if solver == "cp-sat":
            warn_once(
                "warning: cp-sat solves only integer programs, and this look-ahead is a linear "
                "one, so GLOP solves it. `highs` can solve both kinds."
            )
        most_iterations, endings = SIMPLEX_STEPS * (self.n_rows + self.n_variables), []
        for name in reversed(_LINEAR) if solver == "highs" else _LINEAR:
            simplex = helper.ModelSolverHelper(name)
            simplex.set_solver_specific_parameters(_LINEAR[name].format(most_iterations))
            simplex.solve(model)
            if simplex.status() == helper.SolveStatus.OPTIMAL:
                values = expand @ simplex.variable_values() + constant
                return values, self.offset + float(objective @ values)
            endings.append(f"{name} ended with {simplex.status().name}")
        raise SolverError(
            f"the relaxation was not solved in {most_iterations:,} iterations: {', '.join(endings)}"
        )

    def _substitution(
        self, matrix: sparse.csr_array, row_lower: Array
    ) -> tuple[Array, Array, sparse.csr_array, Array]:
        """The variables and the rows that `define` leaves, and `expand` and `constant`, such that

            all variables = expand @ those that are kept + constant

        The simplex method would spend an iteration on each definition.
        """
        defined, by_row = _joined(self._definitions) or np.zeros((2, 0), int)
        kept = np.delete(np.arange(self.n_variables), defined)
        stacked = sparse.vstack([sparse.eye_array(len(kept)), matrix[by_row][:, kept]], "csr")
        constant = np.zeros(self.n_variables)
        constant[defined] = -row_lower[by_row]
        expand = stacked[np.argsort(np.r_[kept, defined])]
        return kept, np.delete(np.arange(self.n_rows), by_row), expand, constant

    def _arrays(self) -> tuple[Array, Array, sparse.csr_array, Array]:
        """The rows' bounds, their matrix, and the objective's weights."""
        row, variable, coefficient = _joined(self._entries)
        kept = (row >= 0) & (variable >= 0) & (coefficient != 0)
        shape = self.n_rows, self.n_variables
        matrix = sparse.csr_array((1.0 * coefficient[kept], (row[kept], variable[kept])), shape)
        variable, coefficient = _joined(self._objective)
        objective = np.bincount(variable + 1, coefficient, self.n_variables + 1)[1:]
        lower, upper = _joined(self._rows)
        return 1.0 * lower, 1.0 * upper, matrix, objective

    def _proto(
        self, lower: Array, upper: Array, integer: Array, unit: Array, play: Array
    ) -> tuple[Any, Array]:
        """The model with each variable counted in its `unit`, and the objective's weights.

        The rows leave room for each variable to be off by its `play`.
        """
        from ortools.math_opt import model_pb2

        row_lower, row_upper, matrix, objective = self._arrays()
        room = abs(matrix) @ play
        row_lower, row_upper = row_lower - room, row_upper + room
        matrix, objective = matrix.tocoo(), unit * objective
        proto = model_pb2.ModelProto(
            variables={
                "ids": range(self.n_variables),
                "lower_bounds": lower.tolist(),
                "upper_bounds": upper.tolist(),
                "integers": integer.tolist(),
            },
            objective={
                "maximize": True,
                "offset": self.offset,
                "linear_coefficients": {
                    "ids": range(self.n_variables),
                    "values": objective.tolist(),
                },
            },
            linear_constraints={
                "ids": range(self.n_rows),
                "lower_bounds": row_lower.tolist(),
                "upper_bounds": row_upper.tolist(),
            },
            linear_constraint_matrix={
                "row_ids": matrix.row.tolist(),
                "column_ids": matrix.col.tolist(),
                "coefficients": (matrix.data * unit[matrix.col]).tolist(),
            },
        )
        return proto, objective


def _flat(*arrays: Any) -> list[Array]:
    return [array.ravel() for array in np.broadcast_arrays(*arrays)]


def _masked(mask: Array, *arrays: Any) -> list[Array]:
    return [np.broadcast_to(array, mask.shape)[mask] for array in arrays]


def _joined(blocks: list[Any]) -> list[Array]:
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
