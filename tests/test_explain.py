"""`explain`, on solves whose trouble is known."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fastfb_jax as fb

pytestmark = pytest.mark.usefixtures("x64_off")

EYE, Q = np.eye(2), np.array([-1.0, -2.0])


def qp(P=EYE, q=Q, A=(0.0, 0.0), b=0.0, G=EYE, h=(9.0, 9.0)):
    P, q, A, G, h = (np.float32(v) for v in (P, q, A, G, h))
    return fb.QP(P, q, A=A, b=np.float32([b]), G=G, h=h)


def explained(problem, *start, tell=False, **options):
    with warnings.catch_warnings(action="ignore", category=fb.SolverWarning):
        solution = fb.solve(problem, *start, **options)
    return " ".join(fb.explain(problem, solution, **(options if tell else {})).split())


def number_after(words, report):
    return float(re.search(rf"{words} (\d[\d.]*e[+-]\d+)", report)[1])


def test_a_good_solve():
    report = explained(qp(A=(1, 1), b=1, h=(9, 0.5)))
    for part in ("SOLVED", "active-set pivots", "float64 arithmetic", "gap", "Cholesky", "Nothing is amiss"):
        assert part in report
    assert max(number_after(name, report) for name in ("primal", "dual", "gap")) <= 1e-7


def test_the_worst_row_and_column_are_named_with_their_residuals():
    problem = qp(h=(9, 1))
    solution = fb.solve(problem)
    spoiled = solution.replace(x=jnp.array([1.5, 1.25]), status=jnp.int32(fb.Status.MAX_ITER))
    report = " ".join(fb.explain(problem, spoiled).split())
    assert "worst rows G[1] is off by 2.5e-01" in report
    assert "worst columns x[0] is off by 5.0e-01" in report


@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_the_condition_number_is_that_of_the_problem_whatever_its_units(gap):
    units = np.array([1e-3, 1e3])
    P = np.array([[1, 1 - gap], [1 - gap, 1]]) * np.outer(units, units)
    report = explained(qp(P, -P @ (1 / units), h=(np.inf, np.inf)))
    assert 0.1 / gap < number_after("condition number of x is about", report) < 10 / gap
    assert ("Regularise" in report) == (gap < 1e-4)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (qp(np.diag([1, 0]), (-1, 0)), "x is not unique"),
        (qp(A=(0, 1), b=1, h=(9, 9), G=[[1, 0], [0, 1]]), "Nothing is amiss"),
        (qp(G=np.ones((2, 2)), h=(1, 1), A=(1, -1), b=-1), "dual is not unique"),
        (qp(h=(1, 9)), "one-sided: 1 of"),
        (qp(A=(0, 1), b=5, h=(9, 1)), "conflict A[0] with weight -1, G[1] with weight 1"),
        (qp(np.diag([1, 0]), (-1, 1)), "ray x[1] with weight -1"),
        (qp(np.diag([1, -1])), "not positive semidefinite"),
    ],
)
def test_the_trouble_is_named(problem, words):
    assert words in explained(problem)


@pytest.mark.slow
def test_running_out_of_steps_is_told_from_rounding():
    problem = qp([[2.3, 0.7], [0.7, 1.1]], A=(0.3, 0.9), b=0.1)
    for tell in (False, True):
        assert "steps ran out" in explained(problem, max_iter=3, polish=False, tell=tell)
        report = explained(problem, tol=1e-12, tell=tell)
        assert "Rounding ended progress" in report and "Build the data in float64" in report
        assert 'precision="float64"' not in report
    hard = qp([[1, 0.999999], [0.999999, 1]], (-2, -2))
    report = explained(hard, precision="float32", tell=True)
    assert "more than 1% off" in report and 'precision="float64"' in report


@pytest.mark.slow
def test_interior_point_steps_may_have_stalled_unless_max_iter_is_told():
    problem = fb.Composite(f=fb.LogBarrier(), h=fb.Quadratic(EYE, Q), A=np.ones(2), b=1.0)
    status, steps = jnp.int32(fb.Status.MAX_ITER), jnp.int32(50)
    solution = fb.solve(problem).replace(status=status, iterations=steps, residual=jnp.float32(1))
    assert "if max_iter was 50, or else stopped gaining" in fb.explain(problem, solution)
    assert "The steps ran out." in fb.explain(problem, solution, max_iter=50)


@pytest.mark.slow
def test_other_paths_and_pytrees():
    start = {"u": jnp.zeros(2), "v": jnp.zeros((1, 2))}
    smooth = fb.Composite(
        fb.L1(0.1), lambda x: jnp.sum(jnp.cosh(x["u"])) + jnp.sum(jnp.cosh(x["v"] - Q[None]))
    )
    report = explained(smooth, start, max_iter=1, polish=False, tell=True)
    for part in ("ForwardBackward", "h is not quadratic", "x['v'][0, 1]", "Leave polish on"):
        assert part in report
    image = np.random.default_rng(0).normal(size=(60, 60))
    large = fb.Composite(h=fb.LeastSquares(lambda x: x, image), A=lambda x: x.cumsum(0) / 60, g=fb.L1(0.01))
    report = explained(large)
    for part in ("too large to factorise", "unreadable", "float32 arithmetic", "own steps"):
        assert part in report


def test_a_batch_shows_its_worst_instances():
    def build(b):
        return fb.QP(EYE, Q, A=np.ones(2), b=b[None], lb=np.zeros(2))

    levels = jnp.array([1.0, 2.0, -1.0, 3.0, np.nan])
    solutions = jax.vmap(lambda b: fb.solve(build(b)))(levels)
    report = fb.explain(jax.vmap(build)(levels), solutions)
    assert report.startswith("5 instances: 3 SOLVED")
    assert "Instance 2: INFEASIBLE" in report and "Instance 4: INVALID_INPUT" in report
    assert "b holds NaN" in report
    assert fb.explain(build(levels[0]).replace(b=levels[:, None]), solutions) == report == repr(report)


def test_a_warning_points_to_it():
    with pytest.warns(fb.SolverWarning, match=r"fb\.explain\(problem, solution\)"):
        fb.solve(qp(A=(0, 1), b=5, h=(9, 1)))


def test_a_wrong_argument_is_named():
    problem = qp()
    solution = fb.solve(problem)
    with pytest.raises(TypeError, match="solution must be"):
        fb.explain(problem, solution.x)
    with pytest.raises(TypeError, match="'tolerance' is not one"):
        fb.explain(problem, solution, tolerance=1)
    with pytest.raises(TypeError, match="known values"):
        jax.jit(lambda solution: fb.explain(problem, solution))(solution)
    with pytest.raises(ValueError, match="this problem needs"):
        fb.explain(fb.QP(EYE, Q), solution)
