"""A batch of control problems, with the gradient of Σ ½‖states‖² in the dynamics that they share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import fastfb_jax as fb
from benchmarks.structured import conic, problems
from benchmarks.structured.single import Ready, compiled

HORIZON, BATCH = 50, 64
# qpax is dense, so it gets only this many instances, and its time is scaled up.
QPAX_BATCH = 2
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


def judge(count: int, step: float = 1e-6) -> Callable[[Model], float]:
    """The relative error of the slope in a random direction, against differences of PIQP's answers."""
    (model, starts), rng = rounded(count), np.random.default_rng(0)
    direction = [rng.normal(size=matrix.shape) for matrix in model]

    def loss(sign: int) -> float:
        F, H = (matrix + sign * step * change for matrix, change in zip(model, direction, strict=True))
        values, places, shape = problems.dynamics(HORIZON, F, H)
        data = problems.control(HORIZON, starts[0]) | {"A": scipy.sparse.csr_array((values, places.T), shape)}
        sides = (np.pad(F @ start, (0, shape[0] - len(F))) for start in starts)
        return sum(_loss(conic.by_piqp(data | {"b": b}, 1e-11)()[0]) for b in sides)

    slope = (loss(1) - loss(-1)) / (2 * step)
    return lambda gradient: abs(sum(map(np.vdot, gradient, direction)) / slope - 1)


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
