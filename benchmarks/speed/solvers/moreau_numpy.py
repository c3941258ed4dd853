"""Moreau's batched NumPy interface, which spares it JAX's callback."""

from typing import Any

import moreau
import numpy as np

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def structure(batch: Batch, tol: float, batch_size: int) -> dict[str, Any]:
    """The arguments of either of Moreau's solvers, for dense matrices."""
    zeros, (inequalities, n) = len(equalities(batch.first)[1]), batch.first["G"].shape
    m, width = zeros + inequalities, n * ("P" in batch.first)
    if batch.cone:
        cones = moreau.Cones(so_cone_dims=[batch.cone] * (m // batch.cone))
    else:
        cones = moreau.Cones(num_zero_cones=zeros, num_nonneg_cones=inequalities)
    settings = moreau.Settings(
        batch_size=batch_size,
        # The faster of its two methods, where it applies: that needs a definite P, and ignores cones.
        solver="active_set" if "P" in batch.first and not batch.cone else "ipm",
        ipm_settings=moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol),
        active_set_settings=moreau.ActiveSetSettings(primal_tol=tol),
    )
    return {
        "n": n,
        "m": m,
        "P_row_offsets": np.arange(n + 1) * width,
        "P_col_indices": np.tile(np.arange(width), n),
        "A_row_offsets": np.arange(m + 1) * n,
        "A_col_indices": np.tile(np.arange(n), m),
        "cones": cones,
        "settings": settings,
    }


def setup(case: Case, batch: Batch, variant: str = "") -> AtTolerance:
    arrays = batch.shared | batch.own
    K = np.concatenate([arrays[name] for name in "AG" if name in arrays], axis=-2)
    d = np.concatenate([arrays[name] for name in "bh" if name in arrays], axis=-1)
    matrices = [matrix.reshape(*matrix.shape[:-2], -1) for matrix in (arrays.get("P", K[..., :0]), K)]

    def at(tol: float) -> Ready:
        solver = moreau.CompiledSolver(**structure(batch, tol, 1 if case.work == "loop" else len(batch)))

        def together() -> Answer:
            solver.setup(*matrices)
            return Answer(solver.solve(arrays["q"], d).x)

        def in_turn() -> Answer:
            xs, start = [], None
            for q, side in zip(arrays["q"], d, strict=True):
                solution = solver.solve(q[None], side[None], warm_start=start)
                xs.append(solution.x)
                start = solution.to_warm_start() if variant == "warm" else None
            return Answer(xs)

        solver.setup(*matrices)
        return Ready(in_turn if case.work == "loop" else together)

    return at
