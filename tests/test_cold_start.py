"""`cold_start` has the types of a solution, and a solve that is given it starts cold."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fastfb_jax as fb
from fastfb_jax.engine import run
from fastfb_jax.engine.state import Algorithm
from tests.problems import qp_data, reference_qp
from tests.test_as_users_run import run as in_a_fresh_process
from tests.test_plan import planned

rng = np.random.default_rng(0)
DATA, B, WIDE = qp_data(), rng.normal(size=(6, 4)), rng.normal(size=(128, 2048))
CHAIN = scipy.sparse.diags_array([2.1, -1, -1], offsets=[0, 1, -1], shape=(400, 400))


def layer():
    x, target = cp.Variable(3), cp.Parameter(3)
    return fb.cvxpy_layer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0]), [target], [x])


def misfit(t):
    return lambda x: jnp.sum((x["w"] - t) ** 4) + x["b"] ** 2


# Each is a problem and its x0, as functions of a number.
KINDS = {
    "QP": lambda t: (fb.QP(**DATA | {"q": t * DATA["q"]}), None),
    "float32 QP": lambda t: (fb.QP(np.eye(2, dtype="f4"), jnp.full(2, t, "f4"), lb=0.0), None),
    "integer x0": lambda t: (fb.QP(jnp.eye(2), t * jnp.ones(2)), [1, 2]),
    "scalar": lambda t: (fb.Composite(fb.L1(t), lambda x: (x - 3) ** 2), 1.0),
    "g is a fit": lambda t: (fb.Composite(fb.L1(t), A=B, b=1.0, g=fb.SquaredL2()), None),
    "Inclusion": lambda t: (fb.Inclusion(fb.Orthant(), lambda z: z - t, A=jnp.ones(4), b=1.0), None),
    "pytree": lambda t: (
        fb.Composite(h=misfit(t), A=lambda x: (x["w"].sum(0), x["b"]), g=fb.L1()),
        {"w": jnp.ones((2, 3)), "b": 0.5},
    ),
    "complex": lambda t: (fb.Composite(fb.L1(t), fb.LeastSquares(1j * B, 1.0), A=B[:2], b=1j), None),
    "layer": lambda t: (layer().problem(t * jnp.ones(3)), None),
}


def types(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_it_has_the_types_of_a_solution(kind, x64):
    def check(t):
        problem, x0 = KINDS[kind](t)
        cold = fb.cold_start(problem, x0)
        assert types(cold) == types(fb.solve(problem, x0)) == types(fb.solve(problem, warm_start=cold))
        assert types(cold) == eager
        return t

    with jax.enable_x64(x64):
        cold = fb.cold_start(*KINDS[kind](0.5))
        eager = types(cold)
        assert not cold.success and cold.iterations == 0 and cold.residual == np.inf
        jax.eval_shape(jax.vmap(jax.grad(check)), jnp.ones(2))


def test_it_traces_no_solver(monkeypatch):
    monkeypatch.delattr(run, "run")
    program = jax.jit(lambda t: fb.cold_start(*KINDS["QP"](t))).lower(1.0).as_text()
    assert "while" not in program and "dot" not in program


ALGORITHMS = {
    Algorithm.ACTIVE_SET: fb.QP(**DATA),
    Algorithm.INTERIOR: fb.QP(CHAIN, rng.normal(size=400), lb=0.0),
    Algorithm.FAST_FB: fb.Composite(fb.L2Ball(0.1), fb.LeastSquares(B, 1.0)),
    Algorithm.WORKING_SET: fb.Composite(fb.L1(20.0), fb.LeastSquares(WIDE, WIDE[:, :5].sum(1))),
}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_a_solve_from_it_is_a_cold_one(algorithm, x64_off):
    problem = ALGORITHMS[algorithm]
    assert planned(problem).algorithm is algorithm
    origin = fb.cold_start(problem).x
    x0 = origin.at[:3].set(0.01)
    for start, cold in [(origin, fb.cold_start(problem)), (x0, fb.cold_start(problem, x0))]:
        expected, found = fb.solve(problem, start), fb.solve(problem, origin, warm_start=cold)
        assert found.success and found.iterations == expected.iterations > 0
        assert_allclose(found.x, expected.x, atol=1e-6)
        assert_allclose(found.dual, expected.dual, atol=1e-6)


@pytest.mark.slow
def test_a_batch_on_a_working_set_still_guesses_its_support(x64_off):
    def steps(c, given):
        problem = fb.Composite(fb.L1(20.0), fb.LeastSquares(WIDE, c))
        solution = fb.solve(problem, warm_start=fb.cold_start(problem) if given else None, rescue=False)
        return jnp.where(solution.success, solution.iterations, -1)

    targets = jnp.asarray(WIDE[:, :10].reshape(128, 2, 5).sum(2).T)
    expected, found = (jax.vmap(steps, (0, None))(targets, given) for given in (False, True))
    assert expected.min() > 0
    assert_array_equal(found, expected)


def test_the_start_is_its_x0_or_else_that_of_the_solve(x64_off):
    """Every point of the box is a solution, so a solve stays where it starts."""
    flat, x0, other = fb.QP(jnp.zeros((2, 2)), jnp.zeros(2), lb=-1.0, ub=1.0), [0.25, 0.5], [-0.5, 0.75]
    flat = flat.replace(G=jnp.ones((1, 2)), h=5.0)
    assert_allclose(fb.solve(flat, warm_start=fb.cold_start(flat, x0)).x, x0)
    assert_allclose(fb.solve(flat, other, warm_start=fb.cold_start(flat)).x, other)
    assert_allclose(fb.solve(flat, other, warm_start=fb.cold_start(flat, x0)).x, x0)


@pytest.mark.quick
def test_it_begins_a_scan_that_is_batched_and_differentiated(x64_off):
    problem, scales = fb.QP(**DATA), np.array([1.0, 1.0, 1.5])

    def loop(q):
        def step(previous, scale):
            solution = fb.solve(problem.replace(q=scale * q), warm_start=previous)
            return solution, solution

        solutions = jax.lax.scan(step, fb.cold_start(problem.replace(q=q), q), scales)[1]
        return solutions.objective.sum(), solutions

    qs = np.stack([DATA["q"], -DATA["q"]])
    slopes, solutions = jax.jit(jax.vmap(jax.grad(loop, has_aux=True)))(qs)
    expected = np.array([[reference_qp(**DATA | {"q": scale * q})[0] for scale in scales] for q in qs])
    assert_allclose(solutions.x, expected, atol=1e-5)
    assert_allclose(slopes, scales @ expected, atol=1e-4)
    assert (solutions.iterations[:, 0] > 0).all() and (solutions.iterations[:, 1] == 0).all()


def test_a_layer_takes_it_and_its_leaves_can_be_donated(x64_off):
    nearest, target = layer(), jnp.array([1.0, -2.0, 3.0])
    step = jax.jit(lambda start: nearest.solve(target, warm_start=start), donate_argnums=0, keep_unused=True)
    assert_allclose(step(fb.cold_start(nearest.problem(target))).variables[0], [1, 0, 3], atol=1e-6)


def test_it_has_the_types_of_a_solution_on_a_mesh():
    script = """
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, fastfb_jax as fb

def loop(q):
    problem = fb.QP(jnp.eye(3), q, lb=0.0)
    step = lambda previous, _: (fb.solve(problem, warm_start=previous), None)
    return jax.lax.scan(step, fb.cold_start(problem), length=2)[0].x

mesh, rows = jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Explicit,)), jax.P("d")
with jax.set_mesh(mesh):
    qs = jax.device_put(jnp.ones((4, 3)), rows)
    for batch in (jax.vmap(loop), jax.shard_map(jax.vmap(loop), in_specs=rows, out_specs=rows)):
        print(jax.jit(batch).trace(qs).out_info.shape)
"""
    assert in_a_fresh_process(script).splitlines() == ["(4, 3)"] * 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((DATA,), TypeError, "problem must be an Inclusion, a Composite or a QP"),
        ((fb.QP(**DATA), np.ones(3)), ValueError, r"x0 must have shape \(8,\)"),
        ((fb.QP(**DATA), np.full(8, np.nan)), ValueError, "x0 holds NaN"),
        ((fb.QP(**DATA), "zeros"), TypeError, "x0"),
        ((fb.Composite(fb.L1()),), ValueError, "x0 is needed"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        fb.cold_start(*arguments)


def test_that_of_another_problem_is_refused():
    with pytest.raises(ValueError, match="warm_start has x and dual shaped"):
        fb.solve(fb.QP(**DATA), warm_start=fb.cold_start(fb.QP(**qp_data(5))))
