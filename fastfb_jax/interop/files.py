"""Problems from MPS, QPS and LP files."""

import gzip
import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

from fastfb_jax.problems.types import QP


def read_problem(path: str | os.PathLike[str]) -> QP:
    """Read a linear or quadratic program from an MPS, QPS or LP file."""
    import highspy

    data = Path(path).read_bytes()
    data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "problem.lp" if ".lp" in Path(path).name.lower() else "problem.mps")
        copy.write_bytes(data)
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise ValueError(f"{path} is malformed.")
    model = highs.getModel()
    lp, hessian = model.lp_, model.hessian_
    n, a = lp.num_col_, lp.a_matrix_
    rows = scipy.sparse.csc_array((a.value_, a.index_, a.start_), shape=(lp.num_row_, n)).tocsr()
    sign = -1.0 if lp.sense_ == highspy.ObjSense.kMaximize else 1.0
    P = None
    if hessian.dim_:
        half = scipy.sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(n, n))
        P = sign * (half + scipy.sparse.tril(half, -1).T)
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = lower == upper
    parts = {"A": rows[equal], "b": upper[equal]} if equal.any() else {}
    if not equal.all():
        parts |= {"G": rows[~equal], "h_lower": lower[~equal], "h": upper[~equal]}
    with jax.enable_x64(True):
        problem = QP(
            P,
            sign * np.array(lp.col_cost_),
            lb=lp.col_lower_,
            ub=lp.col_upper_,
            offset=sign * lp.offset_,
            **parts,
        )
    return problem.replace(_maximise=sign < 0)
