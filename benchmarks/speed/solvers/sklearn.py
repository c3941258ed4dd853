"""scikit-learn's coordinate descent, with all right-hand sides in one fit."""

import numpy as np
from sklearn.linear_model import Lasso

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def fit_lassos(B: np.ndarray, c: np.ndarray, weight: np.ndarray, tol: float) -> np.ndarray:
    """One row of coefficients for each row of `c`."""
    model = Lasso(float(weight) / len(B), fit_intercept=False, copy_X=False, tol=tol, max_iter=100_000)
    return np.atleast_2d(model.fit(B, c.T).coef_)


def setup(case: Case, batch: Batch) -> AtTolerance:
    # The order in which it reads the matrix without a copy.
    B = np.asfortranarray(batch.shared["B"])
    return lambda tol: Ready(lambda: Answer(fit_lassos(B, batch.own["c"], batch.shared["weight"], tol)))
