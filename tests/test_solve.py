"""`solve` against closed forms and Clarabel, arranged by problem."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.compat import lapack
from tests.problems import clarabel, paper_data, paper_problem, qp_data, reference_qp, soft

seeds = st.integers(0, 2**32 - 1)
SMALL = paper_data(4, 9, 30)


def reference_paper(A, b, B, c):
    x = cp.Variable(A.shape[1])
    equality = A @ x == b
    value = clarabel(cp.norm1(x) + cp.sum_squares(B @ x - c) / 2, [equality], tol=1e-10)
    return x.value, equality.dual_value, value


def assert_matches(solution, reference, atol=1e-6):
    assert solution.success
    for found, expected in zip((solution.x, solution.dual, solution.objective), reference, strict=True):
        assert_allclose(found, expected, atol=atol, rtol=atol)


@pytest.mark.slow
def test_the_papers_problem_takes_few_steps():
    data = paper_data(100, 500, 1000)
    solution = fb.solve(paper_problem(*data), tol=1e-6)
    assert solution.iterations < 1500
    assert_matches(solution, reference_paper(*data))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"polish": False},
        {"polish": False, "splitting": fb.PrimalDual()},
        {"polish": False, "scale": False, "restart": False, "adapt": False},
        {"splitting": fb.PrimalDual(0.01, 0.01)},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_aid_can_be_switched_off(options):
    assert_matches(fb.solve(paper_problem(*SMALL), **options), reference_paper(*SMALL), atol=1e-5)


@given(seeds)
def test_a_random_qp_agrees_with_clarabel(seed):
    data = qp_data(seed=seed)
    assert_matches(fb.solve(fb.QP(**data)), reference_qp(**data), atol=1e-5)


@given(seeds, st.integers(-6, 6))
def test_rescaling_a_qp_rescales_its_solution(seed, cost):
    data, rng = qp_data(seed=seed), np.random.default_rng(seed)
    d, e, g = (10 ** rng.uniform(-3, 3, size) for size in (8, 2, 8))
    scaled = {
        "P": 10.0**cost * d[:, None] * data["P"] * d,
        "q": 10.0**cost * d * data["q"],
        "A": e[:, None] * data["A"] * d,
        "b": e * data["b"],
        "G": g[:, None] * data["G"] * d,
        "h": g * data["h"],
    }
    assert_allclose(d * fb.solve(fb.QP(**scaled)).x, fb.solve(fb.QP(**data)).x, atol=1e-5)


def test_two_sided_rows_bounds_and_an_offset():
    problem = fb.QP(np.eye(3), [5.0, -5.0, -5.0], G=np.eye(3)[:2], h_lower=-1, h=[1, 2], ub=3, offset=7)
    assert_matches(fb.solve(problem), ([-1, 2, 3], [-4, 3], -16))


def test_a_warm_start_saves_steps():
    data = qp_data()
    cold = fb.solve(fb.QP(**data), polish=False)
    data["q"] = data["q"] + 1e-5
    warm = fb.solve(fb.QP(**data), polish=False, warm_start=cold)
    assert_matches(warm, reference_qp(**data))
    assert warm.iterations < cold.iterations


def test_max_iter_is_exact_and_the_residual_is_the_returned_points():
    A, b, B, c = SMALL
    with pytest.warns(fb.SolverWarning, match="MAX_ITER.*after 37 steps"):
        solution = fb.solve(paper_problem(*SMALL), max_iter=37, polish=False)
    assert solution.iterations == 37
    assert solution.residual >= np.abs(A @ solution.x - b).max() / (1 + np.abs(b).max()) > 0
    assert_allclose(solution.objective, np.abs(solution.x).sum() + np.sum((B @ solution.x - c) ** 2) / 2)


def test_a_prepared_problem_takes_new_vectors():
    data = qp_data()
    prepared = fb.prepare(fb.QP(**data))
    for shift in (0.0, 1.0):
        changed = data | {"q": data["q"] - shift, "h": data["h"] + shift}
        assert_matches(fb.solve(fb.QP(**changed), prepared=prepared), reference_qp(**changed))
    stale = data | {"P": 1.2 * data["P"]}
    assert_matches(fb.solve(fb.QP(**stale), prepared=prepared), reference_qp(**stale))
    with pytest.raises(ValueError, match="prepared was made for"):
        fb.solve(fb.QP(**qp_data(n=9)), prepared=prepared)


@pytest.mark.parametrize("batched", ["q", "bh", "G"])
def test_vmap_over_any_subset(batched):
    data = qp_data()
    factors = np.array([1.0, 1.01, 0.99])
    batch = {key: np.multiply.outer(factors, data[key]) for key in batched}
    solutions = jax.vmap(lambda own: fb.solve(fb.QP(**data | own)))(batch)
    for index in range(3):
        instance = data | {key: value[index] for key, value in batch.items()}
        assert_matches(
            jax.tree.map(lambda leaf, index=index: leaf[index], solutions), reference_qp(**instance)
        )


def test_a_solution_keeps_its_types_from_call_to_call():
    """So it can be the carry of a control loop."""
    problem = fb.QP(**qp_data())
    cold = jax.eval_shape(fb.solve, problem)
    chex.assert_trees_all_equal_shapes_and_dtypes(cold, jax.eval_shape(fb.solve, problem, warm_start=cold))


def test_shared_matrices_are_factorised_once(monkeypatch):
    data, cholesky, runs = qp_data(7), lapack.cholesky, []

    def counted(matrix, **options):
        jax.debug.callback(lambda _: runs.append(1), matrix)
        return cholesky(matrix, **options)

    def factorisations(P, axis):
        runs.clear()
        solved = jax.vmap(lambda P, q: fb.solve(fb.QP(**data | {"P": P, "q": q}), polish=False), (axis, 0))
        assert solved(P, np.outer(np.linspace(1, 2, 9), data["q"])).success.all()
        jax.effects_barrier()
        return len(runs)

    monkeypatch.setattr(lapack, "cholesky", counted)
    # One tests P, and one serves every step.
    assert factorisations(data["P"], None) == 2
    assert factorisations(np.tile(data["P"], (9, 1, 1)), 0) >= 2 * 9


def test_prepare_under_grad_and_vmap():
    data = qp_data(5, 2, 0)
    A, b, q = data["A"], data["b"], data["q"]

    def solved(P):
        problem = fb.QP(P, q, A=A, b=b)
        return fb.solve(problem, prepared=fb.prepare(problem)).x

    def by_formula(P):
        system = jnp.block([[(P + P.T) / 2, A.T], [A, jnp.zeros((2, 2))]])
        return jnp.linalg.solve(system, np.concatenate([-q, b]))[:5]

    def each(function):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda P: jnp.sum(function(P) ** 2))))

    Ps = np.stack([qp_data(5, seed=seed)["P"] for seed in range(3)])
    chex.assert_trees_all_close(each(solved)(Ps), each(by_formula)(Ps), atol=1e-8)


def test_nested_vmap_in_blocks_over_a_large_shared_matrix():
    B = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 260)))[0]
    cs, weights = np.random.default_rng(1).normal(size=(67, 300)), np.array([0.1, 1.0])

    def lasso(weight, c):
        return fb.solve(fb.Composite(fb.L1(weight), fb.LeastSquares(B, c)), polish=False).x

    xs = jax.vmap(jax.vmap(lasso, (None, 0)), (0, None))(weights, cs)
    assert_allclose(xs, soft(cs @ B, weights[:, None, None]), atol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csc_array,
        lambda M: sparse.BCOO.fromdense(M, nse=M.size + 3),
        sparse.BCSR.fromdense,
        lambda M: lambda x: M @ x,
    ],
    ids=["scipy", "padded BCOO", "BCSR", "function"],
)
def test_every_form_of_matrix_is_the_same_map(convert):
    A, b, B, c = SMALL
    options = {"x0": np.zeros(30), "method": fb.FastFB(), "num_steps": 20}
    run = fb.trace(paper_problem(convert(A), b, convert(B), c), **options)
    assert_allclose(run.x, fb.trace(paper_problem(*SMALL), **options).x, atol=1e-12)


def chain_qp(n):
    """Denoising with bounded slopes, whose matrices are sparse."""
    slopes = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    target = np.random.default_rng(0).normal(size=n)
    return target, slopes, fb.QP(scipy.sparse.eye_array(n), -target, G=slopes, h_lower=-1, h=1)


@pytest.mark.parametrize(("factorised", "vectors"), [(False, 200), (True, 400)])
@pytest.mark.slow
def test_a_large_sparse_qp_is_never_made_dense(factorised, vectors):
    target, slopes, problem = chain_qp(20_000)
    G = problem.G

    def loss(q, indices):
        # Traced indices hide the pattern.
        matrix = G if factorised else sparse.BCOO((G.data, indices), shape=G.shape)
        solution = fb.solve(fb.QP(problem.P, q, G=matrix, h_lower=-1, h=1))
        return solution.x @ target, solution

    compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(-target, G.indices).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < vectors * 8 * len(target)
    gradient, solution = compiled(-target, G.indices)
    x = cp.Variable(len(target))
    clarabel(cp.sum_squares(x - target), [cp.abs(slopes @ x) <= 1], tol=1e-13)
    assert solution.success
    assert_allclose(solution.x, x.value, atol=1e-4)
    # Entries that active rows tie together move as one, by their mean.
    group = np.cumsum(np.append(0, np.asarray(solution.dual) == 0))
    assert_allclose(gradient, -(np.bincount(group, target) / np.bincount(group))[group], atol=1e-7)


def test_a_large_sparse_problem_is_proved_infeasible():
    _, slopes, problem = chain_qp(5000)
    lb, ub = np.full(5000, -np.inf), np.full(5000, np.inf)
    lb[10], ub[20] = 8.0, -8.0
    with pytest.warns(fb.SolverWarning, match="INFEASIBLE"):
        y = np.asarray(fb.solve(problem.replace(lb=lb, ub=ub)).certificate.dual)
    pull = y @ slopes
    assert np.abs(np.delete(pull, [10, 20])).max() < 1e-6
    assert pull[10] > 0 > pull[20]
    assert 8 * pull[10] - 8 * pull[20] > np.abs(y).sum() + 1


@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_denoising(isotropic):
    image = np.random.default_rng(0).normal(size=(5, 6))
    norm = fb.GroupLasso(0.3, axis=-1) if isotropic else fb.L1(0.3)
    solution = fb.solve(fb.Composite(h=fb.LeastSquares(lambda x: x, image), A=fb.differences, g=norm))
    x = cp.Variable(image.shape)
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 6))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((5, 1))])
    pairs = cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")])
    value = clarabel(
        cp.sum_squares(x - image) / 2 + 0.3 * cp.sum(cp.norm(pairs, 2 if isotropic else 1, axis=0))
    )
    assert_allclose(solution.x, x.value, atol=1e-4)
    assert_allclose(solution.objective, value, rtol=1e-7)


def test_a_matrix_game():
    payoff = np.random.default_rng(0).normal(size=(5, 7))
    solution = fb.solve(fb.Composite(fb.Simplex(), A=payoff, g=fb.Conjugate(fb.Simplex())))
    assert_allclose([solution.x.sum(), solution.dual.sum()], 1)
    assert_allclose(
        [np.max(payoff @ solution.x), np.min(solution.dual @ payoff)], solution.objective, atol=1e-7
    )


@pytest.mark.parametrize("polish", [False, True])
def test_a_smooth_term_whose_curvature_changes_by_orders(polish):
    h = fb.Smooth(lambda x: jnp.sum(jnp.exp(x) - jnp.array([1.0, 2.0, 3.0]) * x))
    for start in (20.0, -20.0):
        solution = fb.solve(fb.Composite(h=h, A=[1, -1, 0], b=0), np.full(3, start), polish=polish)
        assert_allclose(solution.x, np.log([1.5, 1.5, 3]), atol=1e-6)


def test_a_users_own_function_needs_no_base_class():
    class Ridge:
        def __init__(self, weight):
            self.weight = weight

        def __call__(self, x):
            return self.weight / 2 * jnp.sum(x**2)

        def prox(self, x, step):
            return x / (1 + step * self.weight)

    def total(weight):
        return fb.solve(fb.Composite(Ridge(weight), fb.LeastSquares(np.eye(2), np.array([1.0, 2.0])))).x.sum()

    assert_allclose(jax.value_and_grad(total)(2.0), (1, -1 / 3), atol=1e-7)


@pytest.mark.parametrize("constant", [{}, {"lipschitz": 1.5}])
def test_an_inclusion_over_a_pytree(constant):
    def forward(z):
        return {"u": z["u"] + z["v"] - 3, "v": z["v"] - z["u"] + 1}

    problem = fb.Inclusion(lambda z, step: jax.tree.map(lambda v: jnp.minimum(v, 5), z), forward, **constant)
    solution = fb.solve(problem, {"u": 0.0, "v": 0.0})
    assert_allclose([solution.x["u"], solution.x["v"]], [2, 1], atol=1e-7)
    assert solution.objective is None


def test_a_monotone_inclusions_step_is_held_to_tsengs_bound():
    problem = fb.Inclusion(lambda z, step: z, lambda z: jnp.array([z[1], -z[0]]), lipschitz=1.0)
    jax.eval_shape(lambda: fb.solve(problem, np.ones(2), splitting=fb.ForwardBackward(0.9)))
    with pytest.raises(ValueError, match="beyond the method's bound"):
        fb.solve(problem, np.ones(2), splitting=fb.ForwardBackward(1.1))


def test_float32_without_x64_and_no_change_to_the_configuration():
    data = qp_data()
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        before = dict(jax.config.values)
        solution = fb.solve(fb.QP(**data))
        assert dict(jax.config.values) == before
        assert solution.x.dtype == np.float32
        assert_matches(solution, reference_qp(**data), atol=1e-3)
