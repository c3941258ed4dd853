"""Inputs that break solvers of this kind. Unless a test says otherwise, P = I and q = (−1, −2)."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax import Status

INF, EYE, Q = np.inf, np.eye(2), np.array([-1.0, -2.0])
TWICE = np.ones((2, 2))


def qp(P=EYE, q=Q, **constraints):
    return fb.QP(P, q, **constraints)


def padded(P=EYE, q=Q, A=0 * EYE, b=(0.0, 0.0), G=EYE, h=(INF, INF), lb=(-INF, -INF), ub=(INF, INF)):
    """A QP with every part present, so that all the cases below share their compiled programs."""
    arrays = {"A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub}
    return qp(
        np.asarray(P, float), np.asarray(q, float), **{k: np.asarray(v, float) for k, v in arrays.items()}
    )


def stack(problems):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)


def loss_and_solution(problem):
    solution = fb.solve(problem)
    return solution.x @ jnp.array([1.0, 3.0]) + solution.dual.sum() * 0 + solution.objective, solution


with_gradient = jax.jit(jax.grad(loss_and_solution, has_aux=True))

UNEVEN = {"A": [[1e6, 1e6], [0, 0]], "b": (1e6, 0), "G": [[-1e-4, 0], [0, 0]], "h": (-0.25e-4, 0)}
CASES = {
    "infinite bound": (padded(h=(INF, 1)), (1, 1)),
    "bounds only": (padded(lb=(0, 0), ub=(1.5, 1.5)), (1, 1.5)),
    "equality once": (padded(A=[[1, 1], [0, 0]], b=(1, 0)), (0, 1)),
    "equality twice": (padded(A=TWICE, b=(1, 1)), (0, 1)),
    "contradiction": (padded(A=TWICE, b=(1, 2)), Status.INFEASIBLE),
    "zero row": (padded(), (1, 2)),
    "zero row equal to one": (padded(b=(1, 0)), Status.INFEASIBLE),
    "zero vectors": (padded(q=(0, 0), A=TWICE, h=(0, 0)), (0, 0)),
    "zero everything": (padded(P=0 * EYE, q=(0, 0), G=0 * EYE, h=(0, 0)), (0, 0)),
    "tiny objective": (padded(1e-6 * EYE, 1e-6 * Q, h=(INF, 1)), (1, 1)),
    "tinier objective": (padded(1e-12 * EYE, 1e-12 * Q, h=(INF, 1)), (1, 1)),
    "huge objective": (padded(1e6 * EYE, 1e6 * Q, h=(INF, 1)), (1, 1)),
    "uneven rows": (padded(**UNEVEN), (0.25, 0.75)),
    "crossed bounds": (padded(lb=(0, 2), ub=(1, 1)), Status.INFEASIBLE),
    "indefinite": (padded(P=np.diag([1, -1])), Status.INVALID_INPUT),
    "indefinite off the diagonal": (padded(P=[[1, 2], [2, 1]], lb=(0, 0), ub=(1, 1)), Status.INVALID_INPUT),
    "unbounded": (padded(P=0 * EYE, q=(-1, 0), lb=(0, 0)), Status.UNBOUNDED),
    "a ray but no point": (padded(P=0 * EYE, q=(-1, 0), A=[[0, 1], [0, 1]], b=(0, 1)), Status.INFEASIBLE),
}
BAD_VALUES = [(name, np.nan) for name in ("P", "q", "A", "b", "G", "h", "lb", "ub")]
BAD_VALUES += [(name, INF) for name in ("P", "q", "A", "b", "G")]


def spoiled(name, value):
    array = np.array(getattr(padded(), name))
    array.flat[-1] = value
    return padded().replace(**{name: array})


CASES |= {f"{value} in {name}": (spoiled(name, value), Status.INVALID_INPUT) for name, value in BAD_VALUES}


def assert_outcome(solution, expected):
    if isinstance(expected, Status):
        assert solution.status == expected
        assert not solution.success
    else:
        assert solution.success
        assert_allclose(solution.x, expected, atol=1e-7)
    assert np.isfinite(solution.x).all()


def assert_gradient(gradient, expected):
    for leaf in jax.tree.leaves(gradient):
        assert np.isfinite(leaf).all()
        assert not isinstance(expected, Status) or not np.any(leaf)


@pytest.mark.parametrize("name", [name for name in CASES if " in " not in name])
def test_eagerly(name):
    problem, expected = CASES[name]
    if isinstance(expected, Status):
        with pytest.warns(fb.SolverWarning, match=expected.name):
            assert_outcome(fb.solve(problem), expected)
    else:
        assert_outcome(fb.solve(problem), expected)


@pytest.mark.parametrize("name", CASES)
def test_under_jit_with_gradient(name):
    problem, expected = CASES[name]
    gradient, solution = with_gradient(problem)
    assert_outcome(solution, expected)
    assert_gradient(gradient, expected)


@pytest.mark.quick
@pytest.mark.x64
def test_all_at_once_under_vmap():
    gradients, solutions = jax.vmap(with_gradient)(stack([problem for problem, _ in CASES.values()]))
    for index, (_, expected) in enumerate(CASES.values()):
        gradient, solution = jax.tree.map(lambda leaf, index=index: leaf[index], (gradients, solutions))
        assert_outcome(solution, expected)
        assert_gradient(gradient, expected)


def test_a_repeated_equality_does_not_change_the_derivative():
    once, twice = (with_gradient(CASES[name][0])[0].q for name in ("equality once", "equality twice"))
    assert_allclose(once, np.array([1, -1]) + np.array([0, 1]), atol=1e-7)
    assert_allclose(twice, once, atol=1e-7)


@pytest.mark.parametrize(("name", "value"), BAD_VALUES)
def test_a_bad_value_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} holds"):
        fb.solve(spoiled(name, value))


@pytest.mark.parametrize(
    ("name", "message"),
    [("crossed bounds", r"lb\[1\] and ub\[1\]"), ("indefinite", "not positive semidefinite")],
)
def test_the_warning_names_the_cause(name, message):
    with pytest.warns(fb.SolverWarning, match=message):
        fb.solve(CASES[name][0])


def test_a_triangular_matrix_means_its_symmetric_part():
    with pytest.warns(fb.SolverWarning, match="triangular"):
        solution = fb.solve(padded(P=[[2, 1], [0, 2]]))
    assert_allclose(solution.x, np.linalg.solve([[2, 0.5], [0.5, 2]], -Q), atol=1e-7)


@pytest.mark.parametrize("constraints", [{}, {"G": np.zeros((0, 2)), "h": np.zeros(0)}])
def test_no_constraints(constraints):
    solution = fb.solve(qp(**constraints))
    assert_outcome(solution, (1, 2))
    assert solution.dual.shape == (0,)


@pytest.mark.parametrize(("A", "b"), [([1, 1], 1), (np.ones((1, 2)), np.ones((1, 1)))])
def test_loosely_shaped_equality(A, b):
    solution = fb.solve(qp(A=A, b=b))
    assert_outcome(solution, (0, 1))
    assert_allclose(solution.dual, [1], atol=1e-7)


def test_a_linear_program_without_a_bound():
    with pytest.warns(fb.SolverWarning, match="UNBOUNDED"):
        solution = fb.solve(qp(None, [-1, 0], lb=0))
    assert_allclose(solution.certificate.x, [1, 0], atol=1e-6)


def single(problem):
    return jax.tree.map(lambda leaf: leaf.astype(np.float32) if np.ndim(leaf) else leaf, problem)


def test_float32_data_give_a_float32_result():
    solution = fb.solve(single(padded(h=(INF, 1))))
    assert solution.success
    assert_allclose(solution.x, (1, 1), atol=1e-4)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


def test_mixed_precision_is_promoted():
    mixed = single(padded()).replace(q=Q)
    assert jax.eval_shape(fb.solve, mixed).x.dtype == np.float64
    assert jax.eval_shape(with_gradient, mixed)[0].P.dtype == np.float32


def test_a_tolerance_below_the_dtypes_reach():
    problem = single(padded(P=[[2.3, 0.7], [0.7, 1.1]], A=[[0.3, 0.9], [0, 0]], b=(0.1, 0)))
    with pytest.warns(fb.SolverWarning, match="below the reach of float32"):
        jax.eval_shape(lambda problem: fb.solve(problem, tol=1e-12), problem)
    with pytest.warns(fb.SolverWarning, match="below the reach of float32"):
        solution = fb.solve(problem, tol=1e-12)
    assert solution.status == Status.MAX_ITER
    assert solution.iterations < 2000
    assert solution.residual < 1e-5


def test_an_infeasible_instance_leaves_a_shared_gradient_alone():
    def loss(P, bs):
        solutions = jax.vmap(lambda b: fb.solve(qp(P, A=TWICE, b=b)))(bs)
        return jnp.sum(solutions.x**2), solutions

    levels = np.arange(8.0)
    bs = np.stack([levels, levels + (levels == 3)], axis=1)
    gradient, solutions = jax.grad(loss, has_aux=True)(EYE, bs)
    good = levels != 3
    assert (solutions.status == np.where(good, Status.SOLVED, Status.INFEASIBLE)).all()
    xs = np.stack([levels - 1, levels + 1], axis=1)[good] / 2
    assert_allclose(solutions.x[good], xs, atol=1e-7)
    # dx = −Z dP x, where Z projects onto the line's direction.
    outer = -2 * (xs @ (EYE - TWICE / 2)).T @ xs
    assert_allclose(gradient, (outer + outer.T) / 2, atol=1e-6)


def test_a_warm_start_cannot_change_the_answer():
    problem, expected = CASES["uneven rows"]
    cold = fb.solve(problem)
    assert_outcome(fb.solve(problem, np.array([1e3, -7.0])), expected)
    for failed in (
        cold.replace(x=cold.x * np.nan),
        cold.replace(dual=cold.dual + INF),
        with_gradient(CASES["unbounded"][0])[1],
    ):
        assert_outcome(fb.solve(problem, warm_start=failed), expected)


@pytest.mark.parametrize(
    ("build", "calls"),
    [
        (lambda v: (padded(q=Q * v), None), 1000),
        (lambda v: (fb.Composite(fb.L1(v), fb.Smooth(lambda x: v * jnp.sum((x - Q * v) ** 2))), Q), 30),
    ],
)
def test_fresh_problems_compile_once(build, calls, caplog):
    fb.solve(*build(1.0))
    gc.collect()
    live = len(jax.live_arrays())
    with jax.log_compiles():
        for scale in np.linspace(1, 2, calls).tolist():
            assert fb.solve(*build(scale)).status.item() == Status.SOLVED
    gc.collect()
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert len(jax.live_arrays()) <= live + 10


def test_l1_weights_on_a_dict():
    x = {"a": jnp.array([3.0, -0.5]), "b": jnp.array([[-2.0]])}
    assert fb.L1(2.0)(x) == 11
    assert_allclose(fb.L1(2.0).prox(x, 0.5)["a"], [2, 0])
    weighted = fb.L1({"a": jnp.array([1.0, 0.0]), "b": 3.0})
    assert weighted(x) == 9
    assert_allclose(weighted.prox(x, 0.5)["a"], [2.5, -0.5])
    assert_allclose(weighted.prox(x, 0.5)["b"], [[-0.5]])


@pytest.mark.parametrize("polish", [False, True])
def test_a_lipschitz_constant_that_is_far_too_small(polish):
    for lipschitz in (1.0, 1e-6, 0.0):
        h = fb.Smooth(lambda x: jnp.sum(jnp.array([50.0, 5.0]) * (x + Q) ** 2), lipschitz=lipschitz)
        assert_outcome(fb.solve(fb.Composite(h=h), np.zeros(2), polish=polish), (1, 2))


def test_a_fixed_step_that_diverges():
    problem = fb.Inclusion(lambda z, step: z, lambda z: 100 * (z + Q), beta=1.0)
    with pytest.warns(fb.SolverWarning, match="DIVERGED"):
        solution = fb.solve(problem, np.zeros(2), splitting=fb.ForwardBackward(1.0))
    assert_outcome(solution, Status.DIVERGED)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, lambda f: lambda q: jax.vmap(f)(q[None])])
@pytest.mark.parametrize(
    ("splitting", "constraint"),
    [(fb.ForwardBackward(1.6), {}), (fb.PrimalDual(0.5, 0.5), {"A": [1, 1], "b": 1})],
)
def test_a_step_beyond_the_bound(transform, splitting, constraint):
    with pytest.raises(ValueError, match=r"bound.*8\(α − 1\)β / \(5α − 2\)"):
        transform(lambda q: fb.solve(qp(q=q, **constraint), splitting=splitting))(Q)


def test_a_traced_step_beyond_the_bound_is_a_status():
    statuses = jax.vmap(lambda step: fb.solve(qp(), splitting=fb.ForwardBackward(step), polish=False).status)
    assert statuses(jnp.array([1.4, 1.6, -1.0])).tolist() == [Status.SOLVED, *2 * [Status.INVALID_INPUT]]


@pytest.mark.parametrize("alpha", [2, 1.5, np.nan])
def test_alpha_must_exceed_two(alpha):
    with pytest.raises(ValueError, match="α > 2"):
        fb.FastFB(alpha)


def test_the_same_faults_in_a_composite():
    def run(A, b, c, weight, upper):
        f = fb.SeparableSum({"a": fb.L1(weight), "b": fb.Box(0.0, upper)})
        problem = fb.Composite(f, fb.LeastSquares(EYE, c), A=A, b=b)
        solution = fb.solve(problem, {"a": np.zeros(1), "b": np.zeros(1)})
        return solution.x["a"][0] + solution.objective, solution.status

    good = (TWICE, np.ones(2), -Q, 0.1, 5.0)
    spoilers = [
        (1, np.array([1.0, 2.0])),
        (4, -1.0),
        (0, TWICE * INF),
        (2, Q * np.nan),
        (3, np.nan),
        (3, -1.0),
    ]
    batch = stack([good, *((*good[:at], value, *good[at + 1 :]) for at, value in spoilers)])
    gradients, statuses = jax.vmap(jax.grad(run, range(5), has_aux=True))(*batch)
    assert statuses.tolist() == [Status.SOLVED, *2 * [Status.INFEASIBLE], *4 * [Status.INVALID_INPUT]]
    assert all(np.isfinite(leaf).all() and not leaf[1:].any() for leaf in gradients)


def test_nan_in_what_an_inclusion_closes_over():
    def run(target):
        solution = fb.solve(
            fb.Inclusion(lambda z, step: jnp.maximum(z, 0), lambda z: z - target), np.zeros(2)
        )
        return solution.x.sum(), solution.status

    gradients, statuses = jax.vmap(jax.grad(run, has_aux=True))(jnp.array([[-1, 2], [np.nan, 2]]))
    assert statuses.tolist() == [Status.SOLVED, Status.INVALID_INPUT]
    assert_allclose(gradients, [[0, 1], [0, 0]], atol=1e-8)


def test_an_affine_function_is_not_a_matrix():
    with pytest.raises(ValueError, match="not linear"):
        fb.solve(qp(A=lambda x: x + 1, b=0.0))


def test_throw_raises_eagerly_and_under_jit():
    problem = CASES["contradiction"][0]
    with pytest.raises(fb.SolverError, match="INFEASIBLE"):
        fb.solve(problem, throw=True)
    batch = jax.jit(jax.vmap(lambda problem: fb.solve(problem, throw=True).x))
    assert_allclose(batch(stack([padded(), padded()])), [(1, 2)] * 2, atol=1e-7)
    with pytest.raises(jax.errors.JaxRuntimeError, match="INFEASIBLE"):
        jax.block_until_ready(batch(stack([padded(), problem])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qp(np.ones((2, 3))), "P must be square"),
        (lambda: qp(np.ones((4, 2, 2))), "P must be a matrix.*vmap"),
        (lambda: qp(q=np.ones(3)), r"q must have shape \(2,\)"),
        (lambda: qp(q=Q + 1j), "q must hold real numbers"),
        (lambda: qp(q="ab"), "q must hold real numbers"),
        (lambda: qp(A=np.ones((1, 3)), b=1), "A must have 2 columns"),
        (lambda: qp(A=[[1, 1], [1]], b=1), "A must be a rectangular"),
        (lambda: qp(A=TWICE, b=np.ones((2, 2))), "b must have shape"),
        (lambda: qp(A=TWICE, b=np.ones(1)), "b must have shape"),
        (lambda: qp(A=TWICE), "A was given without b"),
        (lambda: qp(h=1), "h was given without G"),
        (lambda: qp(lb=np.zeros(3)), "lb must have shape"),
        (lambda: fb.Composite(fb.L1), "f must be an instance"),
        (lambda: fb.Composite(fb.Logistic(EYE, [1, 0])), "belongs in h"),
        (lambda: fb.Composite(h=fb.L1()), "h must be differentiable"),
        (lambda: fb.Composite(fb.L1(), g=fb.L1()), "g was given without A"),
        (lambda: fb.Composite(h=fb.LeastSquares(EYE, Q), A=np.ones((1, 3))), "A has 3 columns"),
        (lambda: fb.L1(-1.0), "weight must be non-negative"),
        (lambda: fb.solve(fb.Composite(fb.L1(np.ones(3)), fb.LeastSquares(EYE, Q))), "weight has shape"),
        (lambda: fb.solve(fb.Composite(fb.L1(), fb.Smooth(jnp.sum))), "x0 is needed"),
        (lambda: fb.solve(fb.Composite(h=fb.Smooth(jnp.exp)), Q), "h must return a scalar"),
        (
            lambda: fb.solve(fb.Composite(A=lambda x: x, b=np.ones((2, 1))), Q),
            "b must be a scalar or be shaped like",
        ),
        (lambda: fb.solve(fb.Inclusion(lambda z, step: z.sum()), Q), "resolvent must return the shape"),
        (lambda: fb.solve(qp(), np.zeros(3)), "x0 must have shape"),
        (lambda: fb.solve(qp(), tol=0), "tol must be positive"),
        (lambda: fb.solve(qp(), max_iter=1e3), "max_iter must be an int"),
        (lambda: fb.solve(qp(), method="FastFB"), "method must be an instance"),
        (lambda: fb.solve(qp(), warm_start=Q), "warm_start must be a Solution"),
        (lambda: fb.solve(stack([padded()] * 2)), "under jax.vmap"),
        (lambda: fb.solve(qp(A=EYE, b=Q).replace(b=[1, 2, 3])), "b must be a scalar or be shaped"),
        (lambda: fb.solve((EYE, Q)), "problem must be"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
