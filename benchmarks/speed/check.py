"""How far an answer is from the reference."""

import numpy as np

from benchmarks.speed.problems import Arrays, Batch, equalities


def solution_error(x: np.ndarray, reference: Arrays) -> float:
    """The largest error of any entry of any instance. It is relative for entries above 1."""
    exact = reference["x"]
    return _finite((np.abs(np.reshape(x, exact.shape) - exact) / np.maximum(1, np.abs(exact))).max())


def gradient_errors(gradient: Arrays, batch: Batch, reference: Arrays) -> dict[str, float]:
    """The relative Euclidean error over the whole batch, for each differentiated array."""
    errors = {}
    for name, found in gradient.items():
        exact = exact_gradient(name, batch, reference)
        found = np.reshape(found, exact.shape)
        if name == "P":
            # Solvers differ in how they split a derivative between the two triangles.
            found = (found + found.swapaxes(-1, -2)) / 2
        errors[name] = _finite(np.linalg.norm(found - exact) / np.linalg.norm(exact))
    return errors


def exact_gradient(name: str, batch: Batch, reference: Arrays) -> np.ndarray:
    """The gradient of Σ ½‖x − 1‖² in one of the QP's arrays."""
    x, dx = reference["x"], reference["dx"]
    count = len(equalities(batch.first)[1])
    rows = slice(count) if name in "Ab" else slice(count, None)
    dual, ddual = reference["dual"][:, rows], reference["ddual"][:, rows]

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left.T @ right if name in batch.shared else left[:, :, None] * right[:, None, :]

    if name == "P":
        return (outer(dx, x) + outer(x, dx)) / 2
    if name in "AG":
        return outer(ddual, x) + outer(dual, dx)
    return dx if name == "q" else -ddual


def _finite(error: float) -> float:
    """NaN becomes infinity, which fails every comparison with an accuracy in the same way."""
    return float(error) if np.isfinite(error) else np.inf
