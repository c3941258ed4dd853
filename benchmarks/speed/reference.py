"""Reference answers that owe nothing to fastfb_jax.

Another solver only guesses the active set. The answer comes from that set's linear system, or for cones
from Newton steps, and is accepted if it meets every optimality condition.
"""

import hashlib
from functools import partial

import numpy as np
import scipy.linalg

from benchmarks.common import CHECKPOINTS
from benchmarks.speed.forms import conic
from benchmarks.speed.problems import Arrays, Batch, equalities, hessian
from benchmarks.speed.solvers.clarabel import solve_conic

KKT_TOLERANCE = 1e-10
CORRECTIONS = 20


def fingerprint(batch: Batch) -> str:
    digest = hashlib.sha256()
    for name, array in (batch.shared | batch.own).items():
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array))
    return digest.hexdigest()[:16]


def cached_reference(batch: Batch) -> Arrays:
    path = CHECKPOINTS / "speed" / f"reference-{fingerprint(batch)}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part.npz")
        np.savez(draft, **reference(batch))
        draft.replace(path)
    with np.load(path) as file:
        return dict(file)


def reference(batch: Batch) -> Arrays:
    """Each instance's `x`. QPs add `dual`, and the adjoints `dx` and `ddual` of the loss ½‖x − 1‖²."""
    solve = partial(_cones, size=batch.cone) if batch.cone else _qp if batch.is_qp else _l1
    answers = [solve(instance) for instance in batch]
    return {name: np.stack([answer[name] for answer in answers]) for name in answers[0]}


def _saddle(H: np.ndarray, K: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> list[np.ndarray]:
    matrix, side = np.block([[H, K.T], [K, np.zeros((len(K), len(K)))]]), np.concatenate([top, bottom])
    solution = np.linalg.solve(matrix, side)
    solution += np.linalg.solve(matrix, side - matrix @ solution)
    return np.split(solution, [len(H)])


def _qp(instance: Arrays) -> Arrays:
    P, q, form = hessian(instance), instance["q"], conic(instance)
    K, d = form.K.toarray(), form.d
    equality = np.arange(len(d)) < form.zeros
    x, dual = solve_conic(form, 1e-10)
    for _ in range(CORRECTIONS):
        active = equality | ((dual + K @ x - d > 0) & K.any(axis=1))
        dual = np.zeros(len(d))
        x, dual[active] = _saddle(P, K[active], -q, d[active])
        excess = K @ x - d
        faults = [abs(P @ x + q + dual @ K), excess, abs(excess[active]), -dual[~equality]]
        if np.concatenate(faults).max() < KKT_TOLERANCE:
            ddual = np.zeros(len(d))
            dx, ddual[active] = _saddle(P, K[active], 1 - x, np.zeros(active.sum()))
            return {"x": x, "dual": dual, "dx": dx, "ddual": ddual}
    raise ArithmeticError("No reference met the QP's optimality conditions.")


def _cones(instance: Arrays, size: int) -> Arrays:
    """Newton steps on Px + q + Gᵀz = 0 and z = Π(z + Gx − h)."""
    P, q, G, h = (instance[name] for name in "PqGh")
    x, z = solve_conic(conic(instance, size), 1e-10)
    for _ in range(CORRECTIONS):
        parts, slopes = zip(*map(_onto_cone, (z + G @ x - h).reshape(-1, size)), strict=True)
        faults, J = np.concatenate([P @ x + q + z @ G, z - np.ravel(parts)]), scipy.linalg.block_diag(*slopes)
        if np.abs(faults).max() < KKT_TOLERANCE:
            return {"x": x}
        step = np.linalg.solve(np.block([[P, G.T], [-J @ G, np.eye(len(z)) - J]]), faults)
        x, z = x - step[: len(x)], z - step[len(x) :]
    raise ArithmeticError("No reference met the cone problem's optimality conditions.")


def _onto_cone(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection and its Jacobian. It is homogeneous, so the first is the second times v."""
    t, length = v[0], np.linalg.norm(v[1:])
    if length <= abs(t):
        J = np.eye(len(v)) * (t > 0)
    else:
        unit, ratio = v[1:, None] / length, t / length
        J = np.block([[1, unit.T], [unit, (1 + ratio) * np.eye(len(unit)) - ratio * unit @ unit.T]]) / 2
    return J @ v, J


def _l1(instance: Arrays) -> Arrays:
    B, c, weight = instance["B"], instance["c"], instance["weight"]
    A, b = equalities(instance)
    x, dual = _guess_l1(instance)
    slope = (B @ x - c) @ B + dual @ A
    for _ in range(CORRECTIONS):
        support = abs(x - slope) > weight
        signs, columns = np.sign(x - slope)[support], B[:, support]
        x = np.zeros(len(x))
        x[support], dual = _saddle(columns.T @ columns, A[:, support], c @ columns - weight * signs, b)
        slope = (B @ x - c) @ B + dual @ A
        faults = [abs(A @ x - b), abs(slope) - weight, abs(slope + weight * np.sign(x))[support]]
        if np.concatenate(faults).max() < KKT_TOLERANCE:
            return {"x": x}
    raise ArithmeticError("No reference met the ℓ₁ problem's optimality conditions.")


def _guess_l1(instance: Arrays) -> tuple[np.ndarray, np.ndarray]:
    if "A" in instance:
        x, dual = solve_conic(conic(instance), 1e-11)
        return x, dual[: len(instance["b"])]
    from benchmarks.speed.solvers.sklearn import fit_lassos

    return fit_lassos(instance["B"], instance["c"], instance["weight"], 1e-12)[0], np.zeros(0)
