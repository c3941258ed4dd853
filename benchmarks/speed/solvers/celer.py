"""celer's working sets, with one fit for each right-hand side."""

import numpy as np
from celer import celer_path

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def setup(case: Case, batch: Batch) -> AtTolerance:
    B = np.asfortranarray(batch.shared["B"])
    alphas = np.array([batch.shared["weight"] / len(B)])

    def fit(c: np.ndarray, tol: float) -> np.ndarray:
        return celer_path(B, c, "lasso", alphas=alphas, tol=tol, max_iter=100, prune=True)[1][:, 0]

    return lambda tol: Ready(lambda: Answer([fit(c, tol) for c in batch.own["c"]]))
