"""CVXPY's own solver tests, and what the interface adds to them.

Every shape of problem compiles anew, which takes seconds. So all the standard tests are run on the
translation, with Clarabel in the place of `solve`. On `solve` itself, all but a few are marked slow.
"""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from cvxpy.tests import solver_test_helpers as standard
from cvxpy.transforms.partial_optimize import partial_optimize

import fastfb_jax as fb
from fastfb_jax.functions.cones import RotatedCone
from fastfb_jax.interop.cvxpy import solver as cvxpy_solver
from tests.problems import slow

LPs, QPs, SOCPs = standard.StandardTestLPs, standard.StandardTestQPs, standard.StandardTestSOCPs
SDPs, ECPs, Mixed = standard.StandardTestSDPs, standard.StandardTestECPs, standard.StandardTestMixedCPs
Infeasible = standard.StandardTestInfeasibleProblems
# Integers are not supported. The other two are written for SDPA and for CVXPY's QP solvers.
OMITTED = ("_mi_", "lp_7", "qp_bound_attr")
STANDARD = {
    name.removeprefix("test_"): getattr(group, name)
    for group in (LPs, QPs, SOCPs, SDPs, ECPs, standard.StandardTestPCPs, Mixed, Infeasible)
    for name in vars(group)
    if name.startswith("test_") and not any(word in name for word in OMITTED)
}
QUICK = ("lp_3", "lp_ineq_constraints", "exp_soc_1", "sdp_1min")


def to_scipy(matrix):
    return scipy.sparse.csr_array((np.asarray(matrix.data), np.asarray(matrix.indices).T), matrix.shape)


def finite(values, sign, bounds):
    bounds = np.broadcast_to(sign * np.inf if bounds is None else bounds, values.shape)
    kept = np.flatnonzero(np.isfinite(bounds))
    return [sign * values[kept] <= sign * bounds[kept]] if kept.size else []


def membership(cone, rows):
    if isinstance(cone, fb.Box):
        return finite(rows, -1, cone.lower) + finite(rows, 1, cone.upper)
    if isinstance(cone, fb.SecondOrderCone):
        return [cp.SOC(rows[:, 0], rows[:, 1:], axis=1)]
    if isinstance(cone, RotatedCone):
        return [cp.SOC(row[0] + row[1], cp.hstack([row[:1] - row[1], 2**0.5 * row[2:]])) for row in rows]
    if isinstance(cone, fb.ExponentialCone):
        return [cp.ExpCone(rows[:, 0], rows[:, 1], rows[:, 2])]
    if isinstance(cone, fb.PowerCone):
        return [cp.PowCone3D(rows[:, 0], rows[:, 1], rows[:, 2], cone.alpha)]
    return [matrix >> 0 for matrix in rows]


def solve_with_clarabel(problem, warm_start):
    """Solve a translated problem from its documented meaning. The rows get a variable, for their dual."""
    x, u = cp.Variable(warm_start.x.size), cp.Variable(warm_start.dual.size + 1)
    if isinstance(problem, fb.QP):
        cost, constraints = problem, finite(x, -1, problem.lb) + finite(x, 1, problem.ub)
        rows = [] if problem.A is None else [to_scipy(problem.A) @ x - problem.b]
        split = sum(row.size for row in rows)
        constraints += [u[:split] == 0] if split else []
        if problem.G is not None:
            rows.append(to_scipy(problem.G) @ x)
            constraints += finite(u[split:-1], 1, problem.h)
    else:
        cost, constraints = problem.h, [] if problem.f is None else membership(problem.f, x)
        rows = [to_scipy(problem.A) @ x - problem.b]
        blocks = problem.g.layout.unflatten(np.arange(u.size - 1))
        for cone, places in zip(problem.g.function.functions, map(np.asarray, blocks), strict=True):
            constraints += membership(cone, [u[p] for p in places] if places.ndim == 3 else u[places])
    link = cp.hstack([*rows, np.zeros(1)]) == u
    square = 0 if cost.P is None else cp.quad_form(x, to_scipy(cost.P), assume_PSD=True) / 2
    model = cp.Problem(cp.Minimize(square + cost.q @ x), [link, *constraints])
    model.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    status = {
        "optimal": fb.Status.SOLVED,
        "infeasible": fb.Status.INFEASIBLE,
        "unbounded": fb.Status.UNBOUNDED,
    }
    dual = warm_start.dual if link.dual_value is None else link.dual_value[:-1]
    return warm_start.replace(
        x=x.value,
        dual=dual,
        objective=model.value,
        status=status[model.status.removesuffix("_inaccurate")],
        certificate=warm_start.certificate.replace(dual=dual),
    )


@pytest.fixture
def translated(monkeypatch):
    """The problems that reach `solve`, which Clarabel answers."""
    problems = []

    def answer(problem, warm_start, tol):
        problems.append(problem)
        return solve_with_clarabel(problem, warm_start)

    monkeypatch.setattr(cvxpy_solver, "solve", answer)
    return problems


@pytest.mark.parametrize("name", STANDARD)
def test_standard_on_the_translation(name, translated):
    STANDARD[name](solver=fb.CvxpySolver())
    assert translated


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name not in QUICK)) for name in STANDARD]
)
def test_standard(name):
    STANDARD[name](solver=fb.CvxpySolver())


def test_precision_options_and_warm_start(caplog, capsys):
    rng = np.random.default_rng(0)
    B, c, x = rng.normal(size=(8, 5)), cp.Parameter(8, value=rng.normal(size=8)), cp.Variable(5)
    problem = cp.Problem(cp.Maximize(3 - cp.sum_squares(B @ x - c)), [cp.sum(x) == 1, x >= 0])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    expected = [problem.value, x.value, *(constraint.dual_value for constraint in problem.constraints)]

    with jax.enable_x64(False):
        problem.solve(solver=fb.CvxpySolver(), tol=1e-11, polish=False)
        assert not jax.config.jax_enable_x64
        found = [
            problem.solution.opt_val,
            x.value,
            *(constraint.dual_value for constraint in problem.constraints),
        ]
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-8, rtol=0)
        cold = problem.solver_stats
        assert cold.solver_name == "FASTFB" and cold.solve_time > 0 and cold.extra_stats.residual <= 1e-11

        with jax.log_compiles():
            problem.solve(solver=fb.CvxpySolver(), polish=False, verbose=True)
            assert problem.solver_stats.num_iters < cold.num_iters
            problem.solve(solver=fb.CvxpySolver(), tol=1e-11, polish=False, warm_start=False)
            assert problem.solver_stats.num_iters == cold.num_iters
        assert "Compiling" not in caplog.text
        assert "SOLVED after" in capsys.readouterr().out

    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=fb.CvxpySolver(), max_iter=2, polish=False, warm_start=False)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
    with pytest.raises(TypeError, match="eps_abs"):
        problem.solve(solver=fb.CvxpySolver(), eps_abs=1e-3)


def test_cones_of_one_size_are_stacked(translated):
    rng = np.random.default_rng(0)
    x, X = cp.Variable(4, bounds=[-1, 2]), cp.Variable((2, 2))
    constraints = [cp.norm(x[: 2 + i % 2] - 0.1 * rng.normal()) <= 1 for i in range(10)]
    constraints += [X >> 0, X << np.eye(2), X[0, 1] == x[0], X[1, 0] == 0.3, cp.exp(x) <= 2, x[3] <= np.inf]
    problem = cp.Problem(cp.Minimize(rng.normal(size=4) @ x + cp.trace(X)), constraints)
    expected = problem.solve(solver=cp.CLARABEL), x.value, constraints[10].dual_value
    found = problem.solve(solver=fb.CvxpySolver()), x.value, constraints[10].dual_value
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)
    cones = [type(cone) for cone in translated[0].g.function.functions]
    assert cones == [fb.Box, fb.SecondOrderCone, fb.SecondOrderCone, fb.PSDCone, fb.ExponentialCone]
    assert np.isfinite(translated[0].b).all()


@pytest.mark.parametrize("parametrised", [False, True])
def test_a_bound_on_squares_is_a_rotated_cone(parametrised, translated):
    x, t = cp.Variable(3), cp.Variable()
    cost = cp.Parameter(value=2.0) if parametrised else 2.0
    problem = cp.Problem(
        cp.Minimize(t - cost * cp.sum(x)), [cp.quad_over_lin(x, t) <= 1 / 9, cp.norm(x) <= 1]
    )
    assert problem.solve(solver=fb.CvxpySolver()) == pytest.approx(-1 / 3, abs=1e-6)
    assert {RotatedCone, fb.SecondOrderCone} <= set(map(type, translated[0].g.function.functions))


def test_quadratic_objective_and_bounds_need_no_rows(translated):
    x = cp.Variable(2, bounds=[0, 1])
    cp.Problem(cp.Minimize(cp.sum_squares(x) - 4 * x[0] - x[1])).solve(solver=fb.CvxpySolver())
    np.testing.assert_allclose(x.value, [1, 0.5], atol=1e-6)
    assert translated[0].P is not None and translated[0].A is None and translated[0].G is None


def test_a_perspective_keeps_the_bounds_of_its_inner_problem(translated):
    """The perspective of pos(x − 1) is pos(x − s)."""
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    inner = cp.pos(x - 1) + cp.inv_pos(x)
    problem = cp.Problem(cp.Minimize(cp.perspective(inner, s)), [x == 2, s == 4])
    problem.solve(solver=fb.CvxpySolver())
    assert problem.solution.opt_val == pytest.approx(8)


def test_a_quad_form_inside_a_cone_follows_its_parameter_through_changes_of_shape(translated):
    """Its factor has as many rows as P has rank."""
    x, P, solver = cp.Variable(3), cp.Parameter((3, 3), PSD=True), fb.CvxpySolver()
    problem = cp.Problem(cp.Minimize(cp.maximum(cp.quad_form(x, P), 1)), [x >= 1])
    with pytest.warns(UserWarning, match="not DPP"):
        for diagonal in ([1.0, 2, 0], [1.0, 2, 4]):
            P.value = np.diag(diagonal)
            problem.solve(solver=solver)
            assert problem.solution.opt_val == pytest.approx(sum(diagonal))
    assert translated[0].b.shape != translated[1].b.shape
    cp.Problem(cp.Minimize(cp.quad_form(x, P))).solve(solver=solver)
    assert translated[2].P is not None


def test_a_partial_minimum(translated):
    x, y = cp.Variable(), cp.Variable()
    least = partial_optimize(cp.Problem(cp.Minimize(y), [y >= cp.abs(x - 2)]), [y])
    problem = cp.Problem(cp.Minimize(least), [x <= 0])
    problem.solve(solver=fb.CvxpySolver())
    assert problem.solution.opt_val == pytest.approx(2)


def test_integers_are_refused():
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=fb.CvxpySolver())


def test_is_an_instance_of_its_class():
    assert isinstance(fb.CvxpySolver(), fb.CvxpySolver)


def test_cvxpy_is_optional():
    code = "import sys; sys.modules.update(cvxpy=None, highspy=None); from fastfb_jax import *; CvxpySolver()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'ImportError: CvxpySolver needs CVXPY: pip install "fastfb-jax[cvxpy]"' in result.stderr
