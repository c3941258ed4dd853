"""Problems from MPS, QPS and LP files.

HiGHS passes over what it does not understand, which would turn a damaged file into another problem.
So a file is first checked line by line, and HiGHS builds the model from a clean copy.
"""

import codecs
import gzip
import os
import re
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

from fastfb_jax.interop.files.listing import INFINITE, TINY, FileFault, Listing, first_names
from fastfb_jax.interop.files.lp import list_lp
from fastfb_jax.interop.files.mps import list_mps
from fastfb_jax.linalg.matrices import with_rounded_nonzeros
from fastfb_jax.problems.types import QP

_FORMATS = {".mps": list_mps, ".qps": list_mps, ".lp": list_lp}


def read_problem(path: str | os.PathLike[str]) -> QP:
    """Read a linear or quadratic program from a file. Needs the extra `files`.

    Variables keep the file's order. Equality rows go to `A` and the other rows to `G`, each in the
    file's order. Matrices are sparse and all data are float64. For a file that maximises, the data are
    negated, and `solve` reports the objective with the file's sign.

    Args:
        path: A file whose name ends in `.mps`, `.qps` or `.lp`, in any case, with or without `.gz`.

    Raises:
        OSError: The file is missing or cannot be opened.
        ValueError: The file is cut off or malformed, or has integer variables or an unsupported feature.
    """
    try:
        import highspy
    except ImportError as error:
        raise ImportError('read_problem needs highspy: pip install "fastfb-jax[files]"') from error

    path = Path(path)
    data = path.read_bytes()
    try:
        ending = Path(path.name.lower().removesuffix(".gz")).suffix
        if ending not in _FORMATS:
            raise FileFault("the name must end in .mps, .qps or .lp, with or without .gz, to show the format")
        listing = _FORMATS[ending](_decode(data))
        listing.require_continuous()
        model = _build(highspy, listing)
    except FileFault as fault:
        where = f", line {fault.line}" if fault.line else ""
        raise ValueError(f"Cannot read {path}{where}: {fault}.") from None
    if listing.freed:
        warnings.warn(
            f"{path} gives {first_names(listing.freed)} a negative upper bound and no lower bound. The lower "
            "bound is taken as -inf, though some readers keep 0. State it with an MI or LO line.",
            stacklevel=2,
        )
    return _as_qp(model, listing)


def _decode(data: bytes) -> str:
    """The text of a file, with every line ending in a line feed."""
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except EOFError:
            raise FileFault("the gzip data are cut off") from None
        except (OSError, zlib.error) as error:
            raise FileFault(f"the gzip data are damaged ({error})") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            # Only names and comments can hold such bytes, and names need only stay distinct.
            text = data.decode("latin-1")
    if "\0" in text:
        raise FileFault("it holds null bytes, so it is not text; save it as UTF-8, or compress it with gzip")
    text = text.rstrip("\x1a")
    if not text.strip():
        raise FileFault("the file is empty")
    return re.sub("\r+\n|\r", "\n", text)


def _build(highspy: Any, listing: Listing) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", TINY)
    highs.setOptionValue("infinite_bound", INFINITE)
    highs.setOptionValue("large_matrix_value", np.inf)
    highs.setOptionValue("infinite_cost", np.inf)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "clean.mps")
        copy.write_text("\n".join(listing.cards()) + "\n")
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise FileFault("HiGHS refuses its data")
    return highs.getModel()


def _compressed(matrix: Any, shape: tuple[int, int]) -> scipy.sparse.csc_array:
    if not len(matrix.value_):
        return scipy.sparse.csc_array(shape)
    return scipy.sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=shape)


def _tiny(entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> scipy.sparse.coo_array:
    """The entries that HiGHS drops under any of its settings."""
    kept = {place: value for place, value in entries.items() if abs(value) <= TINY}
    places = np.array(list(kept), int).reshape(-1, 2)
    return scipy.sparse.coo_array((list(kept.values()), places.T), shape=shape, dtype=float)


def _as_qp(model: Any, listing: Listing) -> QP:
    lp = model.lp_
    m, n = lp.num_row_, lp.num_col_
    sign = -1.0 if listing.maximise else 1.0
    half = _compressed(model.hessian_, (n, n)) + _tiny(listing.hessian, (n, n))
    P = sign * (half + scipy.sparse.tril(half, -1).T) if half.nnz else None
    rows = (_compressed(lp.a_matrix_, (m, n)) + _tiny(listing.entries, (m, n))).tocsr()
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = lower == upper
    parts = {"A": rows[equal], "b": upper[equal]} if equal.any() else {}
    if not equal.all():
        parts |= {"G": rows[~equal], "h_lower": lower[~equal], "h": upper[~equal]}
    # NumPy leaves stay in float64 until a solve chooses its precision.
    with jax.enable_x64(True):
        problem = QP(P, sign * np.array(lp.col_cost_), lb=lp.col_lower_, ub=lp.col_upper_, **parts)
        problem = with_rounded_nonzeros(jax.tree.map(np.asarray, problem))
    return problem.replace(offset=sign * lp.offset_, _maximise=listing.maximise)
