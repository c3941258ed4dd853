"""A batch of control problems, with the gradient of Σ ½‖states‖² in the dynamics that they share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

import fastfb_jax as fb
from benchmarks.structured import conic, problems
from benchmarks.structured.single import Ready, compiled

HORIZON, BATCH = 50, 64
# qpax is dense, so it gets only this many of the instances, and its time is scaled up.
QPAX_BATCH = 1
PEER_TOL = 1e-8
Model = tuple[Any, Any]


def rounded(count: int) -> tuple[Model, np.ndarray]:
    """The model and the starts, rounded to float32 so that every solver has the same."""
    return jax.tree.map(lambda v: np.float32(v).astype(float), (problems.masses(), problems.starts(count)))


def _loss(x: Any) -> Any:
    return (x[..., : problems.STATES * HORIZON] ** 2).sum() / 2


def gradient_of(layer: Callable[[Model, Any], Any], in_turn: bool = False) -> Callable[..., Any]:
    def loss(model: Model, starts: Any) -> Any:
        return _loss(
            jax.lax.map(lambda s: layer(model, s), starts)
            if in_turn
            else jax.vmap(layer, (None, 0))(model, starts)
        )

    return lambda model, starts: (jax.grad(loss)(model, starts), None)


def ours(model: Model, start: Any) -> jax.Array:
    return fb.solve(fb.QP(**problems.control(HORIZON, start, model))).x


def _exact_gradient(model: Model, start: np.ndarray) -> Model:
    """From the KKT system on the active set, which is checked. Differences would cross too many kinks."""
    values, places, shape = problems.dynamics(HORIZON, *model)
    data = problems.control(HORIZON, start) | {"A": scipy.sparse.csr_array((values, places.T), shape)}
    data["b"][: len(start)] = model[0] @ start
    program, size = conic.from_qp(data), shape[1]
    x, is_row = conic.by_clarabel(program, 1e-14)()[0], np.arange(len(program.b)) < shape[0]
    active = is_row | (program.b - program.A @ x < 1e-9)
    for _ in range(20):
        K, dual = program.A[active], np.zeros(len(program.b))
        solve = splu(scipy.sparse.block_array([[program.P, K.T], [K, None]], format="csc")).solve
        x, dual[active] = np.split(solve(np.append(-program.q, program.b[active])), [size])
        errors = np.where(active, -dual * ~is_row, program.A @ x - program.b)
        if errors.max() < 1e-10:
            break
        active[errors.argmax()] ^= True
    else:
        raise ArithmeticError("The reference's active set was not found.")
    states = problems.STATES * HORIZON
    on_x, on_rows = np.split(solve(np.pad(x[:states], (0, sum(K.shape) - states))), [size])
    rows, columns = places.T
    in_values = -(on_x[columns] * dual[rows] + on_rows[rows] * x[columns])
    in_F, in_H = np.split(-in_values[states:], [(HORIZON - 1) * model[0].size])
    F, H = (part.reshape(-1, *matrix.shape).sum(0) for part, matrix in zip((in_F, in_H), model, strict=True))
    return F + np.outer(on_rows[: len(start)], start), H


def judge(count: int) -> Callable[[Model], float]:
    """The relative Euclidean error of a gradient."""
    model, starts = rounded(count)
    exact = sum(np.hstack(_exact_gradient(model, start)) for start in starts)
    return lambda gradient: float(np.linalg.norm(np.hstack(gradient) - exact) / np.linalg.norm(exact))


def _as_cone_program() -> tuple[Any, Callable[[Model, Any], tuple[jax.Array, jax.Array]]]:
    """Its structure, and the values of its CSR matrix and its right side for a model and a start."""
    program = conic.from_qp(problems.control(HORIZON, problems.starts(1)[0]))
    order = np.lexsort(problems.dynamics(HORIZON, *problems.masses())[1].T[::-1])
    program.A.sort_indices()

    def data(model: Model, start: Any) -> tuple[jax.Array, jax.Array]:
        values = jnp.append(problems.dynamics(HORIZON, *model)[0][order], program.A.data[len(order) :])
        return values, jnp.append(model[0] @ start, program.b[problems.STATES :])

    return program, data


def _moreau() -> Ready:
    import moreau
    from moreau.jax import Solver

    (program, data), accuracy = (
        _as_cone_program(),
        dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), PEER_TOL),
    )
    solver = Solver(
        n=len(program.q),
        m=len(program.b),
        P_row_offsets=program.P.indptr,
        P_col_indices=program.P.indices,
        A_row_offsets=program.A.indptr,
        A_col_indices=program.A.indices,
        cones=moreau.Cones(num_zero_cones=program.equalities, num_nonneg_cones=program.inequalities),
        settings=moreau.Settings(batch_size=BATCH, ipm_settings=moreau.IPMSettings(**accuracy)),
    )

    def layer(model: Model, start: Any) -> jax.Array:
        values, b = data(model, start)
        return solver.solve(jnp.asarray(program.P.data), values, jnp.asarray(program.q), b).x

    # The program refers to the solver only weakly.
    ready = compiled(gradient_of(layer), judge(BATCH), *rounded(BATCH))
    return ready._replace(call=lambda _keep=solver: ready.call(), temporary_bytes=None)


def _qpax() -> Ready:
    import qpax

    program, data = _as_cone_program()

    def layer(model: Model, start: Any) -> jax.Array:
        (values, b), split = data(model, start), program.equalities
        K = jnp.zeros(program.A.shape).at[program.A.tocoo().coords].set(values)
        arrays = (
            jnp.diag(program.P.diagonal()),
            jnp.asarray(program.q),
            K[:split],
            b[:split],
            K[split:],
            b[split:],
        )
        return qpax.solve_qp_primal(*arrays, solver_tol=1e-6, target_kappa=1e-6)

    return compiled(gradient_of(layer, in_turn=True), judge(QPAX_BATCH), *rounded(QPAX_BATCH))


def learning(solver: str, _: None) -> Ready:
    if solver != "fastfb_jax":
        return _moreau() if solver == "Moreau" else _qpax()
    error = judge(BATCH)
    jax.config.update("jax_enable_x64", False)
    return compiled(gradient_of(ours), error, *rounded(BATCH))
