"""The protocol that CVXPY expects of a conic solver. Importing this module imports CVXPY."""

import time
import warnings
from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, Zero
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from fastfb_jax.api.cold_start import cold_start
from fastfb_jax.api.solve import solve
from fastfb_jax.engine.reporting import SolverWarning
from fastfb_jax.engine.scales import default_tol
from fastfb_jax.engine.solution import Solution, Status
from fastfb_jax.functions.smooth import Quadratic
from fastfb_jax.interop.cvxpy.rules import frozen_quad_form
from fastfb_jax.interop.cvxpy.translation import Cones, row_maps, translate
from fastfb_jax.linalg.matrices import with_rounded_nonzeros
from fastfb_jax.problems.types import Problem

_STATUS = {
    Status.SOLVED: keys.OPTIMAL,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.DIVERGED: keys.SOLVER_ERROR,
    Status.INVALID_INPUT: keys.SOLVER_ERROR,
}
_CITATION = """
@misc{fastfb,
  author = {Bo{\\c t} and Nguyen and Zong},
  title = {Fast Forward-Backward splitting for monotone inclusions
           with a convergence rate of the tangent residual of $o(1/k)$}
}
"""


class _Result(NamedTuple):
    """`dual` is in CVXPY's order and sign. For an infeasible problem it is the certificate."""

    solution: Solution
    dual: np.ndarray
    seconds: float


class ConicInterface(ConicSolver):
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC, PSD, ExpCone, PowCone3D]  # noqa: RUF012
    EXP_CONE_ORDER: Any = (0, 1, 2)
    _quadratic = True

    # CVXPY keeps a problem's canonical form and warm start only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return "CvxpySolver()"

    def name(self) -> str:
        return "FASTFB"

    def import_solver(self) -> None:
        pass

    def can_solve(self, problem_form: Any) -> bool:
        """CVXPY asks this just before it canonicalises a problem."""
        # For a `perspective` it looks the solver up by name, and reads only the rows of the inner problem.
        SOLVER_MAP_CONIC.setdefault(self.name().upper(), WithoutBounds())
        # Without a quadratic objective such a problem is not DPP, so each solve reads its parameters.
        self._quadratic = frozen_quad_form(problem_form._problem.objective) is None
        return super().can_solve(problem_form)

    def supports_quad_obj(self) -> bool:
        return self._quadratic

    def cite(self, data: Any) -> str:
        return _CITATION

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> _Result:
        options = {name: value for name, value in (solver_opts or {}).items() if name != "use_quad_obj"}
        # Stated, so that a later solve with its own tolerance needs no compilation.
        options.setdefault("tol", float(default_tol(np.dtype(np.float64))))
        cache = {} if solver_cache is None else solver_cache
        start = cache.get(self.name()) if warm_start else None
        began = time.perf_counter()
        with jax.enable_x64(True), warnings.catch_warnings():
            # CVXPY reports a failure in its own way.
            warnings.simplefilter("ignore", SolverWarning)
            problem, to_dual = _translated(data)
            # Outside the DPP rules, the parameters' values may change the shape.
            if start is None or (len(start.dual), len(start.x)) != data[keys.A].shape:
                # With it, the first solve and the later ones share a compilation.
                start = jax.device_get(cold_start(problem))
            solution = jax.device_get(solve(problem, warm_start=start, **options))
        seconds = time.perf_counter() - began
        cache[self.name()] = solution
        status = Status(int(solution.status))
        if verbose:
            print(f"{status.name} after {solution.iterations} steps, with residual {solution.residual:.1e}.")
        dual = solution.certificate.dual if status == Status.INFEASIBLE else solution.dual
        return _Result(solution, to_dual @ dual, seconds)

    def duals(self, vector: np.ndarray, inverse_data: Any) -> dict[int, Any]:
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = get_dual_values(vector, extract_dual_value, constraints)
        for constraint in constraints:
            if isinstance(constraint, PSD):
                duals[constraint.id] = np.reshape(duals[constraint.id], constraint.args[0].shape, order="F")
        return duals

    def invert(self, result: _Result, inverse_data: Any) -> CvxpySolution:
        solution, status = result.solution, _STATUS[Status(int(result.solution.status))]
        statistics = {
            keys.SOLVE_TIME: result.seconds,
            keys.NUM_ITERS: int(solution.iterations),
            keys.EXTRA_STATS: solution,
        }
        duals = self.duals(result.dual, inverse_data)
        if status not in keys.SOLUTION_PRESENT:
            failure = failure_solution(status, statistics)
            if status == keys.INFEASIBLE:
                failure.dual_vars = duals
            return failure
        value = solution.objective + inverse_data[keys.OFFSET]
        primal = {inverse_data[self.VAR_ID]: np.array(solution.x)}
        return CvxpySolution(status, value, primal, duals, statistics)


class WithoutBounds(ConicInterface):
    """It takes the bounds of variables as rows."""

    BOUNDED_VARIABLES = False


def cones_of(program: Any, tensor: Any) -> Cones:
    """Those of CVXPY's cone program. The tensor has a row for each entry of [−A, b], column by column."""
    dims = program.cone_dims
    return Cones(
        equalities=dims.zero,
        inequalities=dims.nonneg,
        second_order=dims.soc,
        semidefinite=[constraint.args[0].shape for constraint in program.constr_map[PSD]],
        exponential=dims.exp,
        power=dims.p3d,
        rotated=_rotated(tensor, program.constr_size, dims.zero + dims.nonneg, dims.soc),
    )


def _rotated(tensor: Any, height: int, start: int, sizes: list[int]) -> tuple[int, ...]:
    """CVXPY writes ‖x‖² ≤ a·b with the rows a + b and a − b, whose entries differ only in their signs."""
    first = (start + np.cumsum([0, *sizes])[:-1])[np.array(sizes, int) > 2]
    if not len(first):
        return ()
    terms = scipy.sparse.coo_array(tensor)
    column, row = np.divmod(terms.row.astype(np.int64), height)
    keys, place = np.unique(column * terms.shape[1] + terms.col, return_inverse=True)
    rows = scipy.sparse.csr_array((np.abs(terms.data), (row, place)), (height, len(keys)))
    return tuple(first[abs(rows[first] - rows[first + 1]).sum(axis=1) == 0].tolist())


def _translated(data: Any) -> tuple[Problem, scipy.sparse.sparray]:
    """The problem, and the matrix that takes its dual to the cone program's."""
    A, b, P = scipy.sparse.csr_array(data[keys.A]), np.atleast_1d(data[keys.B]), data.get(keys.P)
    program = data[keys.PARAM_PROB]
    # CVXPY's DIFFENGINE backend has only values. A tensor keeps the cones the same for all parameters.
    if (tensor := getattr(program, "A", None)) is None:
        tensor = scipy.sparse.hstack([-A, b[:, None]]).reshape((-1, 1), order="F")
    cones = cones_of(program, tensor)
    maps = row_maps(cones)
    problem = translate(
        cones,
        Quadratic(P if P is not None and P.nnz else None, data[keys.C]),
        [(rows @ A, rows @ b) for rows in maps],
        data.get(keys.LOWER_BOUNDS),
        data.get(keys.UPPER_BOUNDS),
    )
    return with_rounded_nonzeros(problem), scipy.sparse.vstack(maps).T
