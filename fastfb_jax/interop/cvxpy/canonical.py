"""CVXPY's canonical form of a parametrised problem, as sparse maps. Importing this module imports CVXPY.

CVXPY's reductions only select and scale the entries of parameters, variables and duals. So each map is found
by sending the entries' own numbers through them.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution as CvxpySolution
from scipy.sparse import coo_array

from fastfb_jax.base import settings
from fastfb_jax.interop.cvxpy import epigraphs, rules
from fastfb_jax.interop.cvxpy.affine import Affine, AffineMatrix, Reading
from fastfb_jax.interop.cvxpy.epigraphs import Tensors
from fastfb_jax.interop.cvxpy.layer import Bounds, Output, Parameter, Program
from fastfb_jax.interop.cvxpy.solver import WithoutBounds, cones_of
from fastfb_jax.interop.cvxpy.translation import row_maps
from fastfb_jax.linalg.tree import Layout


class _Symbolic(WithoutBounds):
    """With bounds, CVXPY also infers redundant ones for its own variables, which make the duals ambiguous."""

    REQUIRES_PARAM_TENSORS = True

    def apply(self, problem: Any) -> tuple[Any, Any]:
        return self._prepare_data_and_inv_data(problem)[1:]


@contextlib.contextmanager
def _without_values(parameters: Sequence[Any]) -> Iterator[None]:
    """So that no present value can become a constant of the layer."""
    values = [parameter._value for parameter in parameters]
    try:
        for parameter in parameters:
            parameter._value = None
        yield
    finally:
        for parameter, value in zip(parameters, values, strict=True):
            parameter._value = value


def canonicalise(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool | None
) -> Program:
    rules.check_leaves(problem, parameters, variables)
    geometric = rules.is_geometric(problem, gp)
    # A copy, because a problem caches its last canonical form.
    problem = cp.Problem(problem.objective, problem.constraints)
    with _without_values(parameters), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")  # about CVXPY's own code
        data, chain, inverse = problem.get_problem_data(_Symbolic(), gp=geometric, enforce_dpp=True)
    program, described = data[cp.settings.PARAM_PROB], list(map(_described, parameters))
    sizes = [parameter.layout.size for parameter in described] * (1 + geometric)
    lowering = _lowering(program, chain.reductions, parameters, sizes)

    tensors = Tensors(*(_composed(t, lowering, sum(sizes) + 1) for t in (program.P, program.q, program.A)))
    probes, shape = _duals(problem, program, chain, inverse), (program.constr_size, program.x.size)
    outputs = _outputs(problem, program, chain.reductions, variables, probes)
    duals = [_reading(found, shape[0]) for found in probes]
    read = _entries_read(duals), _entries_read([output.reading for output in outputs if not output.is_dual])
    cones, kept = epigraphs.eliminated(cones_of(program, program.A), tensors, shape, read)
    (P, q, A), m, n = epigraphs.restricted(tensors, kept), len(kept.rows), len(kept.columns)
    maps, small = row_maps(cones), max(m, n) * n <= settings.SMALL_MATRIX
    return Program(
        parameters=described,
        cones=cones,
        kept=kept,
        P=AffineMatrix.of(P, (n, n), sizes, small) if P.nnz else None,
        q=Affine.of(q, sizes),
        rows=[_rows(rows, A, n, sizes, small) for rows in maps],
        to_dual=Affine(np.zeros(m), (coo_array(scipy.sparse.vstack(maps).T),)),
        outputs=[o._replace(reading=o.reading.on(kept.rows if o.is_dual else kept.columns)) for o in outputs],
        duals=[reading and reading.on(kept.rows) for reading in duals],
        maximise=isinstance(problem.objective, cp.Maximize),
        geometric=geometric,
    )


def _entries_read(readings: Sequence[Reading | None]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(r.entries.matrices[0].col for r in readings if r)])


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _kept(leaf: Any) -> np.ndarray | None:
    """The entries that need not be zero, if the leaf is diagonal or sparse."""
    if leaf.sparse_idx is None:
        return np.broadcast_to(np.eye(leaf.shape[-1], dtype=bool), leaf.shape) if leaf.is_diag() else None
    kept = np.zeros(leaf.shape, bool)
    kept[leaf.sparse_idx] = True
    return kept


def _bounds(leaf: Any) -> Bounds | None:
    if leaf.is_complex():
        return None
    bounds = Bounds(*(np.broadcast_to(_dense(bound), leaf.shape) for bound in leaf.get_bounds()))
    return bounds if np.isfinite(bounds).any() else None


def _described(parameter: Any) -> Parameter:
    return Parameter(
        name=rules.named(parameter),
        layout=Layout.of(np.broadcast_to(0.0, parameter.shape)).as_kind(parameter.is_complex()),
        symmetric=parameter.attributes["symmetric"],
        hermitian=any(parameter.attributes[name] for name in ("hermitian", "PSD", "NSD")),
        kept=_kept(parameter),
        bounds=_bounds(parameter),
    )


def _lowering(
    program: Any, reductions: Sequence[Any], parameters: Sequence[Any], sizes: list[int]
) -> np.ndarray:
    """Where each entry of CVXPY's vector of parameters lies in the layer's vectors, followed by a 1."""
    edges = np.cumsum([1, *sizes], dtype=float)

    def numbers(place: int, parameter: Any) -> np.ndarray:
        flat = np.arange(edges[place], edges[place + 1])
        return (flat.view(complex) if parameter.is_complex() else flat).reshape(parameter.shape)

    values = {parameter.id: numbers(place, parameter) for place, parameter in enumerate(parameters)}
    for reduction in reductions:
        if isinstance(reduction, Dgp2Dcp):
            for place, parameter in enumerate(parameters, len(parameters)):
                values |= dict.fromkeys(
                    reduction.param_id_map.get(parameter.id, []), numbers(place, parameter)
                )
        else:
            values = reduction.param_forward(values)
    columns = np.full(program.total_param_size + 1, sum(sizes))
    for parameter in program.parameters:
        start = program.param_id_to_col[parameter.id]
        columns[start : start + parameter.size] = np.ravel(values[parameter.id], order="F") - 1
    return columns


def _composed(tensor: Any, lowering: np.ndarray, width: int) -> coo_array:
    """Only the columns are renumbered. A product would need memory for each of the tensor's many rows."""
    if tensor is None:
        return coo_array((0, width))
    terms = coo_array(tensor)
    terms.eliminate_zeros()
    return coo_array((terms.data, (terms.row, lowering[terms.col])), (terms.shape[0], width))


def _rows(rows: Any, tensor: coo_array, n: int, sizes: list[int], small: bool) -> tuple[AffineMatrix, Affine]:
    """`rows` times A and b. The tensor has a row for each entry of [−A, b], column by column."""
    (height, m), width = rows.shape, tensor.shape[1]
    column, row = np.divmod(tensor.row.astype(np.int64), max(m, 1))
    keys, compact = np.unique(column * width + tensor.col, return_inverse=True)
    terms = (rows @ scipy.sparse.csr_array((tensor.data, (row, compact)), (m, len(keys)))).tocoo()
    (column, source), row = np.divmod(keys[terms.col], width), terms.row.astype(np.int64)
    left = column < n
    A = coo_array((-terms.data[left], ((row * n + column)[left], source[left])), (height * n, width))
    b = coo_array((terms.data[~left], (row[~left], source[~left])), (height, width))
    return AffineMatrix.of(A, (height, n), sizes, small), Affine.of(b, sizes)


def _probes(size: int) -> list[np.ndarray]:
    """The entries' numbers, ones, and a vector to check the result with."""
    return [np.arange(1.0, size + 1), np.ones(size), np.random.default_rng(0).uniform(1, 2, size)]


def _duals(problem: Any, program: Any, chain: Any, inverse: list[Any]) -> list[tuple[Any, ...]]:
    """For each constraint, its `dual_value` at each probe."""

    def at(probe: np.ndarray) -> Iterator[Any]:
        duals = chain.solver.duals(probe, inverse[-1])
        solution = CvxpySolution(cp.OPTIMAL, 0.0, {program.x.id: np.zeros(program.x.size)}, duals, {})
        for reduction, data in zip(chain.reductions[-2::-1], inverse[-2::-1], strict=True):
            solution = reduction.invert(solution, data)
        for constraint in problem.constraints:
            blank, value = constraint.copy(), solution.dual_vars.get(constraint.id)
            if value is not None:
                blank.save_dual_value(value)
            parts = [dual.value for dual in blank.dual_variables]
            if any(part is None for part in parts):
                yield None
            else:
                yield np.asarray(parts[0]) if len(parts) == 1 else tuple(map(np.asarray, parts))

    return list(zip(*map(at, _probes(program.constr_size)), strict=True))


def _reading(probes: Sequence[Any], size: int) -> Reading | None:
    """`None` where CVXPY has no dual, or does more than select and scale."""
    numbers, weights, checked = probes
    reading = None if numbers is None else Reading.of(numbers, size, weights)
    return reading if reading is not None and reading.agrees(_probes(size)[2], checked) else None


def _outputs(
    problem: Any,
    program: Any,
    reductions: Sequence[Any],
    variables: Sequence[Any],
    duals: list[tuple[Any, ...]],
) -> list[Output]:
    values = program.split_solution(np.arange(1.0, program.x.size + 1))
    for reduction in reversed(reductions):
        if isinstance(reduction, Dgp2Dcp):
            values = {old: values[new] for old, (new,) in reduction.var_id_map.items()}
        else:
            values = reduction.var_forward(values)
    of_duals = {
        dual.id: [probe[part] if isinstance(probe, tuple) else probe for probe in probes]
        for constraint, probes in zip(problem.constraints, duals, strict=True)
        for part, dual in enumerate(constraint.dual_variables)
    }

    def output(variable: Any) -> Output:
        if variable.id in of_duals:
            if (reading := _reading(of_duals[variable.id], program.constr_size)) is None:
                raise ValueError(f"CVXPY gives no value to the dual {rules.named(variable)}.")
            return Output(reading, True, None)
        numbers = _dense(values[variable.id] if math.prod(variable.shape) else np.zeros(variable.shape))
        numbers = numbers.astype(complex if variable.is_complex() else float).reshape(variable.shape)
        return Output(Reading.of(numbers, program.x.size), False, _bounds(variable))

    return list(map(output, variables))
