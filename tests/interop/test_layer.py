"""`cvxpy_layer`, against cvxpylayers, finite differences of SCS, and closed forms."""

import copy
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastfb_jax as fb
from benchmarks.layers import problems


@pytest.mark.x64
@pytest.mark.parametrize(
    ("make", "size"),
    [
        pytest.param(problems.portfolio, 8, marks=pytest.mark.quick),
        (problems.control, 4),
        pytest.param(problems.entropy, 6, marks=pytest.mark.quick),
        pytest.param(problems.logistic, 3, marks=pytest.mark.slow),
        pytest.param(problems.correlation, 4, marks=pytest.mark.quick),
    ],
)
def test_a_float32_batch_agrees_with_cvxpylayers_and_differences(make, size):
    from cvxpylayers.jax import CvxpyLayer

    model = make(np.random.default_rng(5), 3, size)
    reference, arguments = problems.reference(model), (model.problem, model.parameters, [model.variable])
    layer, peer = (
        fb.cvxpy_layer(*arguments),
        CvxpyLayer(*arguments, solver="DIFFCP", solver_args={"eps": 1e-11, "mode": "dense"}),
    )

    def loss(values):
        found = jax.vmap(layer.solve, model.axes)(*values)
        return jnp.sum(reference.weights * found.variables[0]), found

    with jax.enable_x64(False):
        gradients, found = jax.jit(jax.grad(loss, has_aux=True))(model.values)
    assert found.success.all() and found.variables[0].dtype == np.float32
    np.testing.assert_array_less(reference.errors(found.variables[0], gradients), [1e-5, 1e-3])
    (theirs,), pullback = jax.vjp(peer, *map(jnp.asarray, model.values))
    np.testing.assert_allclose(found.variables[0], theirs, atol=1e-5)
    for ours, expected in zip(gradients, pullback((reference.weights,)), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-3 * np.abs(expected).max())
    problems.solve_with_scs(model, [model.values[0][0], *model.values[1:]])
    assert found.objective[0] == pytest.approx(model.problem.value, rel=1e-5)
    for dual, constraint in zip(found.duals, model.problem.constraints, strict=True):
        np.testing.assert_allclose(dual[0], constraint.dual_value, atol=1e-4)


def quadratic_layer():
    x, P, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True, name="P"), cp.Parameter(3, name="q")
    total = cp.Parameter(nonneg=True, name="total")
    budget = cp.sum(x) == total
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [budget, x <= 5])
    return fb.cvxpy_layer(problem, [P, q, total], [x, *budget.dual_variables])


LAYER, VALUES = quadratic_layer(), (np.diag([1.0, 2, 3]) + 0.2, np.array([0.3, -0.2, 0.1]), 1.0)


def closed_form(P, q, total):
    kkt = jnp.block([[(P + P.T) / 2, jnp.ones((3, 1))], [jnp.ones((1, 3)), jnp.zeros((1, 1))]])
    z = jnp.linalg.solve(kkt, jnp.append(-q, total))
    return z[:3], z[3]


@pytest.mark.slow
def test_second_derivatives_in_a_symmetric_parameter():
    def hessian(layer):
        def loss(P):
            x, price = layer(P, *VALUES[1:])
            return jnp.sum(x**3) + price

        return jax.jit(jax.hessian(loss))(VALUES[0])

    np.testing.assert_allclose(hessian(LAYER), hessian(closed_form), atol=1e-6)


def test_an_exported_batch_stays_on_the_device_and_marks_the_instances_that_fail(x64_off):
    def batch(totals):
        found = jax.vmap(LAYER.solve, (None, None, 0))(*VALUES[:2], totals)
        return found.variables[0], found.status

    totals = jnp.array([1.0, 20.0, -1.0])
    exported = jax.export.export(jax.jit(batch), platforms=["cpu", "cuda"])(totals)
    assert "callback" not in exported.mlir_module()
    x, status = jax.export.deserialize(exported.serialize()).call(totals)
    assert list(status) == [fb.Status.SOLVED, fb.Status.INFEASIBLE, fb.Status.INVALID_INPUT]
    np.testing.assert_allclose(x[0], closed_form(*VALUES)[0], atol=1e-6)


def test_a_plain_call_gives_nan_where_there_is_no_solution():
    x, price = jax.jit(LAYER)(*VALUES[:2], 20.0)
    assert np.isnan(x).all() and np.isnan(price)


def test_a_problem_without_parameters():
    x = cp.Variable(3)
    layer = fb.cvxpy_layer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, -2, 3]))), [x >= 0]), [], [x]
    )
    np.testing.assert_allclose(layer()[0], [1, 0, 3], atol=1e-5)


def test_matrices_stay_shared_and_sparse():
    model = problems.control(np.random.default_rng(0), 7, 60)
    layer = fb.cvxpy_layer(model.problem, model.parameters, [model.variable])
    problem = layer.problem(model.values[0][0], *model.values[1:])
    assert problem.A.nse < 0.02 * np.prod(problem.A.shape)

    def matrices(*values):
        problem = layer.problem(*values)
        return problem.P.data, problem.A.data, problem.G.data

    # `out_axes=None` raises for a result that is batched.
    assert jax.vmap(matrices, model.axes, out_axes=None)(*model.values)[1].ndim == 1


def test_the_pattern_reaches_the_factorisation_under_jit():
    """The dense KKT matrix alone would take 270 MB."""
    model = problems.control(np.random.default_rng(0), 1, 300)
    values = [model.values[0][0], *model.values[1:]]
    layer = (
        jax.jit(fb.cvxpy_layer(model.problem, model.parameters, [model.variable])).lower(*values).compile()
    )
    assert layer.memory_analysis().temp_size_in_bytes < 50e6
    np.testing.assert_allclose(layer(*values)[0], problems.solve_with_scs(model, values), atol=1e-6)


@given(st.integers(0, 2**32))
def test_the_data_follow_the_parameters_in_their_own_order(seed):
    """CVXPY is column-major, and JAX row-major."""
    rng = np.random.default_rng(seed)
    values = [rng.normal(size=parameter.shape) for parameter in ORDERED[1]]
    for parameter, value in zip(ORDERED[1], values, strict=True):
        parameter.value = value
    data, problem = ORDERED[0].get_problem_data(cp.OSQP)[0], ORDERED_LAYER.problem(*values)
    for ours, theirs in ((problem.q, data["q"]), (problem.G, data["F"].toarray()), (problem.h, data["G"])):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def ordered():
    X, A, B, C = cp.Variable((3, 2)), cp.Parameter((4, 3)), cp.Parameter((4, 2)), cp.Parameter((3, 2))
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [A @ X <= 2 * B - 1]), [C, A, B], [X]


ORDERED = ordered()
ORDERED_LAYER = fb.cvxpy_layer(*ORDERED)


@pytest.mark.slow
def test_a_power_cone_and_a_geometric_program():
    x, prices = cp.Variable(2, pos=True), cp.Parameter(2, pos=True)
    utilities = cp.geo_mean(x, [1, 3], approx=False), x[0] * x[1] ** 3
    for utility in utilities:
        layer = fb.cvxpy_layer(cp.Problem(cp.Maximize(utility), [prices @ x <= 4]), [prices], [x])
        (demand,), (change,) = jax.jit(lambda p, layer=layer: jax.jvp(layer, [p], [p]))(jnp.array([2.0, 0.5]))
        np.testing.assert_allclose([demand, -change], [[0.5, 6]] * 2, rtol=1e-5)


def test_structured_and_complex_parameters_and_an_infinite_bound():
    z, t = cp.Variable(3, complex=True), cp.Variable()
    D, S = cp.Parameter((3, 3), diag=True), cp.Parameter((3, 3), sparsity=([0, 1], [2, 0]))
    c, cap = cp.Parameter(3, complex=True), cp.Parameter()
    objective = cp.sum_squares((D + S) @ z - c) + cp.sum_squares(z) + cp.square(t - 2)
    layer = fb.cvxpy_layer(cp.Problem(cp.Minimize(objective), [t <= cap]), [D, S, c, cap], [z, t])
    d, s, (real, imaginary, _) = np.random.default_rng(0).normal(size=(3, 3, 3))
    M = d * np.eye(3) + s * np.array([[0, 0, 1], [1, 0, 0], [0, 0, 0]])
    found = layer(d, s, real + 1j * imaginary, np.inf)
    np.testing.assert_allclose(
        found[0], np.linalg.solve(M.T @ M + np.eye(3), M.T @ (real + 1j * imaginary)), 1e-6
    )
    assert found[1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ((VALUES[0], np.ones(4), 1.0), ValueError, r"Parameter q must have shape \(3,\).*\(4,\)"),
        ((VALUES[0], np.ones((2, 3)), 1.0), ValueError, "Parameter q.*use jax.vmap"),
        ((*VALUES[:2], -1.0), ValueError, "Parameter total.*sign"),
        ((VALUES[0], np.full(3, np.nan), 1.0), ValueError, "Parameter q.*NaN"),
        (VALUES[:2], TypeError, "one value for each parameter.*total"),
    ],
)
def test_a_bad_value_is_named(values, error, message):
    with pytest.raises(error, match=message):
        LAYER(*values)


def test_a_model_that_holds_a_layer_can_be_copied_but_not_pickled():
    assert copy.deepcopy({"layer": LAYER})["layer"] is LAYER
    with pytest.raises(TypeError, match=r"jax\.export"):
        pickle.dumps(LAYER)


def test_a_bad_problem_is_named():
    x, a, other = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="other")
    good, n = cp.Problem(cp.Minimize(cp.square(x - a))), cp.Variable(integer=True, name="n")
    for arguments, message in [
        (
            (cp.Problem(cp.Minimize(x), [a * a * x >= 1]), [a], [x]),
            r"not DPP, because of a \W a in constraint 0",
        ),
        ((cp.Problem(cp.Maximize(cp.square(x - a))), [a], [x]), "not DPP.*objective.*DCP"),
        ((good, [], [x]), "Parameter a must be listed once"),
        ((good, [a, other], [x]), "Parameter other .* not part of the problem"),
        ((cp.Problem(cp.Minimize(cp.square(n - a))), [a], [n]), "Variable n is integer"),
    ]:
        with pytest.raises(ValueError, match=message):
            fb.cvxpy_layer(*arguments)
    with pytest.raises(TypeError, match="'eps' is not one"):
        fb.cvxpy_layer(good, [a], [x], eps=1e-3)


def test_the_keywords_of_cvxpylayers_are_answered_with_ours():
    with pytest.raises(TypeError, match=r"solver_args.*tol=.*max_iter="):
        fb.cvxpy_layer(*ORDERED, solver_args={"eps": 1e-6})
    for name, advice in {"solver_args": "tol=", "gp": "cvxpy_layer", "warm_start": r"layer\.solve"}.items():
        with pytest.raises(TypeError, match=advice):
            LAYER(*VALUES, **{name: True})


def test_a_parametric_quad_form_is_blamed_only_where_it_is_at_fault():
    x, P, a = cp.Variable(2), cp.Parameter((2, 2), PSD=True), cp.Parameter(2, name="a")
    square, rest = cp.quad_form(x, P), a @ x
    for problem, message in [
        (cp.Problem(cp.Minimize(cp.maximum(square, rest))), r"QuadForm.* in the objective.*sum_squares\(L"),
        (cp.Problem(cp.Minimize(rest), [square <= 1]), r"QuadForm.* in constraint 0.*sum_squares\(L"),
        (cp.Problem(cp.Minimize(square + (a @ a) * x[0])), "because of a @ a in the objective"),
    ]:
        with pytest.raises(ValueError, match=message):
            fb.cvxpy_layer(problem, [P, a], [x])


M = np.array([[1.0, -2.0], [4.0, 3.0]])
Z = M + 1j * M[::-1]


@pytest.mark.parametrize(
    ("attributes", "value", "counted"),
    [
        ({"complex": True, "symmetric": True}, Z, (Z + Z.T) / 2),
        ({"imag": True, "symmetric": True}, 1j * M, 1j * (M + M.T) / 2),
        ({"complex": True, "PSD": True}, Z, (Z + Z.T.conj()) / 2),
        ({"complex": True, "diag": True}, Z, Z * np.eye(2)),
        ({"nonneg": True, "symmetric": True}, M, (M + M.T) / 2),
        ({"nonneg": True, "diag": True}, np.where(M == 4, np.nan, M), M * np.eye(2)),
        ({"bounds": [0, 3], "sparsity": ([0, 1], [0, 1])}, M, M * np.eye(2)),
    ],
)
def test_only_the_part_of_a_value_with_the_declared_structure_counts(attributes, value, counted):
    x, S = cp.Variable(2), cp.Parameter((2, 2), **attributes)
    entries = cp.real(S) + 10 * cp.imag(S) if S.is_complex() else S
    layer = fb.cvxpy_layer(cp.Problem(cp.Minimize(np.array([1, 100]) @ entries @ x)), [S], [x])
    for problem in (layer.problem(value), jax.jit(layer.problem)(value)):
        np.testing.assert_allclose(problem.q, [1, 100] @ (counted.real + 10 * counted.imag))


def test_gp_chooses_the_reading():
    """The price of x ≥ a is 2 in the objective 2x, and 1 between their logarithms."""
    x, a = cp.Variable(pos=True, name="x"), cp.Parameter(pos=True)
    both = cp.Problem(cp.Minimize(2 * x), [x >= a])
    for options, price in [({}, 2), ({"gp": True}, 1)]:
        found = fb.cvxpy_layer(both, [a], [x], **options).solve(3.0)
        np.testing.assert_allclose([found.variables[0], found.objective, found.duals[0]], [3, 6, price], 1e-6)
    with pytest.raises(ValueError, match=r"not DGP, because of .* in constraint 0"):
        fb.cvxpy_layer(cp.Problem(cp.Minimize(x), [x - a >= 1]), [a], [x], gp=True)
    with pytest.raises(ValueError, match="pass gp=True"):
        fb.cvxpy_layer(cp.Problem(cp.Minimize(x), [x * x >= a]), [a], [x], gp=False)


def test_a_perspective():
    """x²/s + s is least at s = x."""
    x, s, a = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s) + s), [x == a])
    np.testing.assert_allclose(fb.cvxpy_layer(problem, [a], [s])(2.0), [2], rtol=1e-6)
