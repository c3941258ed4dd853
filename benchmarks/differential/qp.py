"""A QP as a case: its units, whether its solution is unique, and the gradient from the adjoint KKT system."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize

import fastfb_jax as fb
from benchmarks.differential import active_set
from benchmarks.differential.active_set import WIDE, Point, Program
from benchmarks.differential.cases import GRADIENT_FLOOR, MARGIN, Arrays, Case, Reference, block_labels, cast

# Each weakly active row doubles the number of pieces that meet at the solution.
MOST_WEAK_ROWS = 5
CONSTRAINTS = (("A", "b"), ("G", "h"))


def build(data: Arrays) -> fb.QP:
    return fb.QP(**data)


def qp_case(
    rng: np.random.Generator,
    data: Arrays,
    *,
    x_unit: Any,
    cost_unit: float,
    sizes: Sequence[int] | None = None,
    note: str,
    dtype: Any = np.float32,
) -> Case:
    """`sizes` splits the variables into blocks. `cost_unit` is the cost of moving x by about one unit."""
    data, n = cast(data, dtype), len(data["q"])
    units = _units(cast(data, float), np.broadcast_to(x_unit, n), cost_unit)
    w = (rng.normal(size=n) / units["lb"]).astype(dtype)
    labels = block_labels(sizes or [n])
    blocks = {"P": n * labels[:, None] + labels, "q": labels, "lb": labels, "ub": labels}
    for matrix, side in CONSTRAINTS:
        if matrix in data:
            rows = np.arange(len(data[side]))
            blocks |= {matrix: n * rows[:, None] + labels, side: 0 * rows}
    # An entry beyond its unit, such as a heavy weight, is varied in proportion to itself.
    varied = {name: np.maximum(units[name], np.nan_to_num(abs(data[name]), posinf=0)) for name in data}
    return Case(data, w, units["lb"], varied, blocks, build, lambda: _reference(data, w, units, varied), note)


def _units(data: Arrays, x_unit: np.ndarray, cost_unit: float) -> Arrays:
    """Powers of two, so that a change to these units is exact."""

    def rounded(value: Any) -> np.ndarray:
        return 2.0 ** np.round(np.log2(np.where(value > 0, value, 1)))

    x, cost = rounded(x_unit), rounded(cost_unit)
    units = {"P": cost / np.outer(x, x), "q": cost / x, "lb": x, "ub": x}
    for matrix, side in CONSTRAINTS:
        if matrix in data:
            reach = abs(data[matrix] * x).max(axis=1)
            units[side] = rounded(np.where(reach > 0, reach, abs(data[side])))
            units[matrix] = units[side][:, None] / x
    return units


def as_program(data: Arrays) -> tuple[Program, np.ndarray]:
    """Stack A, G and the bounds. The mask says which of those rows are finite, and so kept."""
    n = len(data["q"])
    data = cast({"A": np.zeros((0, n)), "b": [], "G": np.zeros((0, n)), "h": []} | data, WIDE)
    C = np.vstack([data["A"], data["G"], -np.eye(n), np.eye(n)])
    d = np.concatenate([data["b"], data["h"], -data["lb"], data["ub"]])
    kept = np.isfinite(d)
    return Program((data["P"] + data["P"].T) / 2, data["q"], C[kept], d[kept], len(data["b"])), kept


def _reference(data: Arrays, w: np.ndarray, units: Arrays, varied: Arrays) -> Reference:
    program, kept = as_program({name: data[name] / units[name] for name in data})
    point = active_set.minimise(program)
    if point is None:
        return Reference(None)
    x = (point.x * units["lb"]).astype(float)
    if not _is_unique(program, point):
        return Reference(fb.Status.SOLVED, x)
    pieces, dependent = _pieces(program, point)
    slopes = [_slope(program, point, rows, w * units["lb"], kept) for rows in pieces]
    if not slopes or None in slopes:
        return Reference(fb.Status.SOLVED, x, True)
    gradient = {}
    # Dependent rows can be made inconsistent by any change, so then only the cost has a derivative.
    for name in ("P", "q") if dependent else data:
        values = np.array([slope[name] for slope in slopes], float) / units[name]
        scale = np.maximum(abs(values[0]), GRADIENT_FLOOR / varied[name])
        gradient[name] = np.where(np.ptp(values, axis=0) <= 1e-4 * scale, values[0], np.nan)
    return Reference(fb.Status.SOLVED, x, True, gradient)


def _is_unique(program: Program, point: Point) -> bool:
    """Whether no feasible direction keeps Px, and every row that has a multiplier, as they are."""
    P, _, C, d = (array.astype(float) for array in program[:4])
    held = (np.arange(len(d)) < program.equalities) | (point.y > 1e-9)
    tight = ~held & (d - C @ point.x < 1e-9)
    fixed = np.vstack([P, C[held]])
    fixed = fixed[fixed.any(axis=1)]
    fixed = fixed / abs(fixed).max(axis=1, keepdims=True)
    if np.linalg.matrix_rank(fixed, tol=1e-10) == len(P):
        return True
    if np.linalg.matrix_rank(np.vstack([fixed, C[tight]]), tol=1e-10) < len(P):
        return False
    rows = C[tight]
    found = scipy.optimize.linprog(
        rows.sum(0), rows, np.zeros(len(rows)), fixed, np.zeros(len(fixed)), (-1, 1)
    )
    return found.status == 0 and found.fun > -1e-9


def _pieces(program: Program, point: Point) -> tuple[list[list[int]], bool]:
    """The active sets within `MARGIN` of the solution, and whether their rows are linearly dependent.

    An entry of the gradient exists where all of these agree, as it does beside an idle slack at its bound.
    """
    n, working = len(point.x), point.working
    system = active_set.kkt_system(program.P, program.C[working])
    if system.singular:
        return [], False
    strong = []
    for place, row in enumerate(working, n):
        if row >= program.equalities:
            # A multiplier is weak if moving the row's limit by the margin would bring it to zero.
            stiffness = abs(system.solve(np.eye(1, n + len(working), place)[0])[place])
            if point.y[row] <= max(MARGIN * stiffness, 1e-6):
                continue
        strong.append(row)
    near = [int(i) for i in np.flatnonzero(program.d - program.C @ point.x < MARGIN) if i not in strong]
    weak = [i for i in near if i in active_set.independent(program.C, [*strong, i])]
    rows = [*strong, *weak]
    if len(weak) > MOST_WEAK_ROWS or active_set.independent(program.C, rows) != rows:
        return [], False
    subsets = (subset for size in range(len(weak) + 1) for subset in itertools.combinations(weak, size))
    return [[*strong, *subset] for subset in subsets], len(weak) < len(near)


def _slope(program: Program, point: Point, rows: list[int], w: np.ndarray, kept: np.ndarray) -> Arrays | None:
    """The gradient of w·x while `rows` are active (Amos and Kolter, 2017)."""
    x, n = point.x, len(w)
    system = active_set.kkt_system(program.P, program.C[rows])
    if system.singular:
        return None
    z = system.solve(np.concatenate([w, np.zeros(len(rows))]))
    v, places = z[:n], np.flatnonzero(kept)[rows]
    y, by_limit = np.zeros((2, len(kept)), WIDE)
    y[places], by_limit[places] = point.y[rows], z[n:]
    ends = [program.equalities, len(kept) - 2 * n, len(kept) - n]
    A, G, _, _ = np.split(-np.outer(y, v) - np.outer(by_limit, x), ends)
    b, h, lower, upper = np.split(by_limit, ends)
    P = -(np.outer(v, x) + np.outer(x, v)) / 2
    return {"P": P, "q": -v, "A": A, "b": b, "G": G, "h": h, "lb": -lower, "ub": upper}
