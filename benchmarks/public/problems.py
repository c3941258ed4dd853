"""The public test problems, their published answers, and the rule by which an answer is judged."""

import csv
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse

import fastfb_jax as fb

FOLDERS = ("maros_meszaros", "netlib", "netlib_infeasible", "formats")
MAX_ITER = 100_000
TOLERANCE = {"small": 1e-6, "large": 1e-4}
NO_DATA = (
    "Set FASTFB_DATA to a folder of the public problems. They come from the GitHub repositories "
    "qpsolvers/maros_meszaros_qpbenchmark, coin-or-tools/Data-Netlib, coin-or-tools/Data-Infeas, "
    "YimingYAN/QP-Test-Problems and ERGO-Code/HiGHS; docs/benchmarks.md gives the layout."
)


class Reference(NamedTuple):
    """A file's published status ("solved", "infeasible" or "unbounded") and optimum."""

    folder: str
    file: str
    variables: int
    rows: int
    status: str
    optimum: float
    size: str


class Arrays(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + offset with lower ≤ Ax ≤ upper and lb ≤ x ≤ ub, in SciPy and float64.

    `sign` times the objective is the file's own objective.
    """

    P: scipy.sparse.csc_array
    q: np.ndarray
    A: scipy.sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    offset: float
    sign: float


class Judgement(NamedTuple):
    """`verdict` is "right", "false", or "open" for an answer that is neither."""

    verdict: str
    objective_error: float
    violation: float


def root() -> Path:
    if not os.environ.get("FASTFB_DATA"):
        raise FileNotFoundError(NO_DATA)
    return Path(os.environ["FASTFB_DATA"])


def references(folder: str) -> dict[str, Reference]:
    """The published answers of a folder, by file name."""
    with open(root() / folder / "reference.csv", newline="") as table:
        return {
            row["file"]: Reference(
                folder,
                row["file"],
                int(row["variables"]),
                int(row["rows"]),
                row["status"],
                float(row["optimum"] or "nan"),
                row["size"],
            )
            for row in csv.DictReader(table)
        }


def load(folder: str, file: str) -> fb.QP:
    path = root() / folder / file
    return _read_matlab(path) if path.suffix == ".mat" else fb.read_problem(path)


def _read_matlab(path: Path) -> fb.QP:
    data = scipy.io.loadmat(path)
    q, lower, upper = (data[key].astype(float).ravel() for key in "qlu")
    lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
    # The last n rows are the identity, so they are bounds.
    m = len(lower) - len(q)
    rows, lb, ub = scipy.sparse.csr_array(data["A"], dtype=float)[:m], lower[m:], upper[m:]
    lower, upper = lower[:m], upper[:m]
    equal = lower == upper
    parts = {"A": rows[equal], "b": upper[equal]} if equal.any() else {}
    if not equal.all():
        parts |= {"G": rows[~equal], "h_lower": lower[~equal], "h": upper[~equal]}
    with jax.enable_x64(True):
        return fb.QP(data["P"].astype(float), q, lb=lb, ub=ub, offset=float(data["r"].item()), **parts)


def arrays(problem: fb.QP) -> Arrays:
    """The data of a problem from `load`, with the rows of A above those of G."""
    n = len(problem.q)

    def matrix(given: Any, rows: int = 0) -> scipy.sparse.coo_array:
        if given is None:
            return scipy.sparse.coo_array((rows, n))
        return scipy.sparse.coo_array((np.asarray(given.data), np.asarray(given.indices).T), given.shape)

    def joined(*vectors: Any) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(vector for vector in vectors if vector is not None)])

    return Arrays(
        matrix(problem.P, n).tocsc(),
        joined(problem.q),
        scipy.sparse.vstack([matrix(problem.A), matrix(problem.G)], format="csr"),
        joined(problem.b, problem.h_lower),
        joined(problem.b, problem.h),
        joined(problem.lb),
        joined(problem.ub),
        float(problem.offset),
        -1.0 if problem._maximise else 1.0,
    )


def judge(problem: fb.QP, reference: Reference, status: Any, x: Any, *, tol: float = 1e-6) -> Judgement:
    """Judge a solver's status and point on the original data.

    `status` is an `fb.Status` value or its name. A claim of "solved" is right when the relative objective
    error and violation are both below 10·tol, and false when either is above 1000·tol.
    """
    claim = (status if isinstance(status, str) else fb.Status(int(status)).name).lower()
    error = violation = np.nan
    if x is not None and reference.status == "solved":
        error, violation = _errors(arrays(problem), np.asarray(x, float), reference.optimum)
    worst = np.max([error, violation])
    if claim not in ("solved", "infeasible", "unbounded"):
        verdict = "open"
    elif claim != reference.status:
        verdict = "false"
    elif claim != "solved" or worst < 10 * tol:
        verdict = "right"
    else:
        verdict = "open" if worst <= 1000 * tol else "false"
    return Judgement(verdict, error, violation)


def _errors(data: Arrays, x: np.ndarray, optimum: float) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        objective = data.sign * (x @ (data.P @ x) / 2 + data.q @ x + data.offset)
        values = np.concatenate([data.A @ x, x])
        below = np.concatenate([data.lower, data.lb]) - values
        above = values - np.concatenate([data.upper, data.ub])
        violation = np.max([below, above], initial=0.0) / (1 + np.max(np.abs(values)))
    return float(abs(objective - optimum) / (1 + abs(optimum))), float(violation)
