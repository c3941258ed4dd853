"""Moreau's batched NumPy interface, which spares it JAX's callback."""

from typing import Any

import moreau
import numpy as np

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def structure(batch: Batch, tol: float, batch_size: int) -> dict[str, Any]:
    """The arguments of either of Moreau's solvers, for dense matrices. It chooses its own algorithm."""
    zeros, (inequalities, n) = len(equalities(batch.first)[1]), batch.first["G"].shape
    m = zeros + inequalities
    settings = moreau.Settings(
        batch_size=batch_size,
        ipm_settings=moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol),
        active_set_settings=moreau.ActiveSetSettings(primal_tol=tol),
    )
    return {
        "n": n,
        "m": m,
        "P_row_offsets": np.arange(n + 1) * n,
        "P_col_indices": np.tile(np.arange(n), n),
        "A_row_offsets": np.arange(m + 1) * n,
        "A_col_indices": np.tile(np.arange(n), m),
        "cones": moreau.Cones(num_zero_cones=zeros, num_nonneg_cones=inequalities),
        "settings": settings,
    }


def setup(case: Case, batch: Batch) -> AtTolerance:
    arrays = batch.shared | batch.own
    K = np.concatenate([arrays[name] for name in "AG" if name in arrays], axis=-2)
    d = np.concatenate([arrays[name] for name in "bh" if name in arrays], axis=-1)
    matrices = [matrix.reshape(*matrix.shape[:-2], -1) for matrix in (arrays["P"], K)]

    def at(tol: float) -> Ready:
        solver = moreau.CompiledSolver(**structure(batch, tol, 1 if case.work == "loop" else len(batch)))

        def together() -> Answer:
            solver.setup(*matrices)
            return Answer(solver.solve(arrays["q"], d).x)

        def in_turn() -> Answer:
            return Answer(
                [solver.solve(q[None], side[None]).x for q, side in zip(arrays["q"], d, strict=True)]
            )

        solver.setup(*matrices)
        return Ready(in_turn if case.work == "loop" else together)

    return at
