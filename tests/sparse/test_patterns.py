"""Patterns that users do not declare: those of linear functions, and those that pass through `jit`."""

import pickle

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
from fastfb_jax.linalg import colouring, matrices
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.tree import Layout

N = 400
RNG = np.random.default_rng(0)
CHOSEN, WEIGHTS, STAGE = RNG.integers(-N, N, 150), RNG.normal(size=N), RNG.normal(size=(4, 4))
BANDED = scipy.sparse.diags_array([1.0, 2.0], offsets=[0, 3], shape=(N, N))
AS_BCOO = sparse.BCOO.from_scipy_sparse(BANDED)

EXACT = {
    "identity": lambda x: x,
    "differences": lambda x: jnp.diff(x, 2),
    "image": lambda x: fb.differences(x.reshape(20, 20)),
    "weighted": lambda x: WEIGHTS * x / 3 - jnp.roll(x[::-1], 7),
    "indexed": lambda x: x[CHOSEN] + x[jnp.arange(150) * 2],
    "looked up": lambda x: x[jnp.take(CHOSEN, jnp.arange(200), fill_value=7)],
    "looked up in vain": lambda x: jnp.take(x, jnp.take(CHOSEN, jnp.arange(200)), fill_value=0),
    "looked-up mask": lambda x: jnp.where(jnp.take(CHOSEN > 0, jnp.arange(N)), x, x[::-1]),
    "clipped and dropped": lambda x: jnp.zeros(N).at[2 * CHOSEN].add(jnp.take(x, 3 * CHOSEN, mode="clip")),
    "masked": lambda x: jnp.tril(x.reshape(20, 20).T),
    "segments": lambda x: jax.ops.segment_sum(x, np.arange(N) // 3, 140),
    "placed": lambda x: jnp.zeros(N).at[5:105].set(x[:100]).at[CHOSEN].add(x[:150]),
    "dynamics": lambda x: x.reshape(-1, 4)[1:] - x.reshape(-1, 4)[:-1] @ STAGE.T,
    "from the left": lambda x: STAGE @ x.reshape(4, -1),
    "in batches": lambda x: jnp.einsum("bij,bjk->bik", WEIGHTS.reshape(-1, 2, 2), x.reshape(-1, 2, 2)),
    "blurred": lambda x: jnp.convolve(x, jnp.array([1.0, 2.0, 3.0]), "same"),
    "with a total": lambda x: {"jumps": jnp.diff(x), "total": x.sum(), "rows": x.reshape(-1, 8).mean(1)},
    "parts": lambda x: jnp.stack(jnp.split(jnp.tile(x, 2), 4))[::2] * 2,
}
UNREAD = {
    "dense": lambda x: np.outer(WEIGHTS, WEIGHTS) @ x,
    "running sum": jnp.cumsum,
    "spectrum": lambda x: jnp.fft.rfft(x).real,
    "nonlinear": jnp.sin,
    "zero": lambda x: jnp.zeros(N),
}


def operator(matrix):
    return matrices.as_operator("A", matrices.as_matrix("A", matrix), Layout.vector(N), np.dtype(float))[0]


@pytest.mark.parametrize("name", EXACT)
def test_a_functions_nonzeros_are_those_of_its_jacobian(name):
    found = operator(EXACT[name])
    jacobian = np.asarray(jax.jit(jax.jacfwd(found.apply))(np.zeros(N)))
    assert found.pattern.indices.tolist() == np.argwhere(jacobian).tolist()
    assert_allclose(jax.jit(lambda m: m.entries())(found), jacobian[jacobian != 0], atol=1e-14)


@pytest.mark.parametrize("name", UNREAD)
def test_other_functions_have_no_pattern(name):
    assert operator(UNREAD[name]).pattern is None


def test_traced_weights_keep_a_pattern_and_traced_indices_do_not():
    def check(weights, chosen):
        assert len(operator(lambda x: jnp.where(weights > 0, weights * x, 0)).pattern) == N
        assert operator(lambda x: x[chosen]).pattern is None
        assert len(operator(sparse.BCOO((weights, np.c_[:N, :N]), shape=(N, N))).pattern) == N
        assert (
            len(operator(sparse.BCOO((weights[0] * AS_BCOO.data, AS_BCOO.indices), shape=(N, N))).pattern)
            == BANDED.nnz
        )
        return weights

    jax.jit(jax.vmap(check, (0, None)))(np.zeros((2, N)), CHOSEN)


def test_other_indices_give_another_pattern():
    for chosen in (CHOSEN, CHOSEN[::-1].copy()):
        assert operator(lambda x, chosen=chosen: x[chosen]).pattern.columns.tolist() == (chosen % N).tolist()


def test_a_pattern_is_found_inside_shard_map():
    mesh = jax.make_mesh((1,), ("cores",), (jax.sharding.AxisType.Auto,))

    def entries(weights):
        return operator(lambda x: jnp.diff(weights * x)).entries()

    found = jax.jit(jax.shard_map(entries, mesh=mesh, in_specs=jax.P("cores"), out_specs=jax.P("cores")))(
        WEIGHTS
    )
    assert_allclose(found, np.c_[-WEIGHTS[:-1], WEIGHTS[1:]].ravel())


def test_a_problems_pattern_survives_jit_and_pickling():
    problem = jax.jit(lambda problem: problem)(fb.QP(BANDED, np.ones(N)))
    restored = pickle.loads(pickle.dumps(problem))
    assert restored.P.pattern == fb.QP(BANDED.tocsc(), np.ones(N)).P.pattern is not None
    assert_allclose(restored.P.todense(), BANDED.toarray())


@given(st.integers(0, 2**32 - 1), st.floats(0.01, 0.4), st.integers(0, 3))
def test_a_colouring_recovers_every_nonzero(seed, density, long_rows):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(25, 30)) * (
        (rng.random((25, 30)) < density) | (np.arange(25) < long_rows)[:, None]
    )
    found = colouring.colouring(Pattern(*np.nonzero(matrix), matrix.shape))
    products = [matrix @ (found.colours == colour) for colour in range(found.colours.max() + 1)]
    assert_allclose(np.append(products, matrix[found.long_rows])[found.places], matrix[matrix != 0])
