"""Random hard QPs and LPs, solved by us and judged against Clarabel.

Every problem is made well scaled, and Clarabel solves that version. We get it with its rows, columns and
objective multiplied by powers of two, which changes nothing but the units. Entries are small integers, so
rank deficiency and degeneracy are exact in both precisions.

    python -m benchmarks.differential --count 10000
"""

import argparse
import collections
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import fastfb_jax as fb

KINDS = ("regular", "rank-deficient", "degenerate", "linear", "infeasible", "unbounded")
SHAPES = ((6, 2, 7), (24, 8, 20))
# Each of rows, columns and objective spans 2^±20, which is twelve orders of magnitude.
SPREAD = 20
VERDICTS = ("right", "undecided", "false", "no reference", "bad gradient")

Arrays = dict[str, np.ndarray]


class Case(NamedTuple):
    kind: str
    scaled: bool
    plain: Arrays
    given: Arrays
    columns: np.ndarray  # the plain x is this times ours


def _plain_problem(rng: np.random.Generator, kind: str, shape: tuple[int, int, int]) -> Arrays:
    n, equalities, inequalities = shape

    def integers(*size: int) -> np.ndarray:
        return rng.integers(-4, 5, size).astype(float)

    rank = n if kind == "regular" else 0 if kind == "linear" else rng.integers(0, n)
    root, A, G, x, q = (
        integers(n, rank),
        integers(equalities, n),
        integers(inequalities, n),
        integers(n),
        integers(n),
    )
    if kind == "rank-deficient":
        A[-1], G[-1], G[-2] = 2 * A[0], G[0], 0
    lb, ub = x - rng.integers(0, 4, n), x + rng.integers(0, 4, n)
    lb[rng.random(n) < 0.3], ub[rng.random(n) < 0.3] = -np.inf, np.inf
    if kind == "unbounded":
        ray = np.append(1, rng.integers(-1, 2, n - 1))
        root[0] -= ray @ root
        A[:, 0] -= A @ ray
        G[G @ ray > 0] *= -1
        q[0] -= q @ ray + 1
        lb[ray < 0], ub[ray > 0] = -np.inf, np.inf
    P = root @ root.T + (kind == "regular") * np.eye(n)
    slack = rng.integers(0, 2 if kind == "degenerate" else 6, inequalities)
    b, h = A @ x, G @ x + slack
    if kind == "degenerate":
        q = -P @ x - integers(equalities) @ A - (rng.integers(0, 2, inequalities) * (slack == 0)) @ G
    if kind == "infeasible":
        rows, weights = integers(equalities), rng.integers(0, 2, inequalities - 1)
        G[-1], h[-1] = -(rows @ A + weights @ G[:-1]), -(rows @ b + weights @ h[:-1]) - 1
    return {"P": P, "q": q, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub}


def make_case(seed: int, shape: tuple[int, int, int]) -> Case:
    rng = np.random.default_rng([seed, *shape])
    kind, scaled = KINDS[seed % len(KINDS)], bool(seed // len(KINDS) % 2)
    plain = _plain_problem(rng, kind, shape)
    d, e, g, (cost,) = (2.0 ** (scaled * rng.integers(-SPREAD, SPREAD + 1, size)) for size in (*shape, 1))
    given = {
        "P": cost * d[:, None] * plain["P"] * d,
        "q": cost * d * plain["q"],
        "A": e[:, None] * plain["A"] * d,
        "b": e * plain["b"],
        "G": g[:, None] * plain["G"] * d,
        "h": g * plain["h"],
        "lb": plain["lb"] / d,
        "ub": plain["ub"] / d,
    }
    return Case(kind, scaled, plain, given, d)


def _rows(data: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Every finite inequality, as rows·x ≤ limits."""
    identity = np.eye(len(data["q"]))
    rows, limits = (
        np.vstack([data["G"], -identity, identity]),
        np.concatenate([data["h"], -data["lb"], data["ub"]]),
    )
    return rows[np.isfinite(limits)], limits[np.isfinite(limits)]


def reference(data: Arrays) -> tuple[fb.Status | None, float]:
    """Clarabel's status and optimum. A ray counts as unbounded only if the constraints can be met."""
    rows, limits = _rows(data)
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def run(weight: float) -> Any:
        P, matrix = (
            scipy.sparse.csc_matrix(M) for M in (weight * np.triu(data["P"]), np.vstack([data["A"], rows]))
        )
        cones = [clarabel.ZeroConeT(len(data["b"])), clarabel.NonnegativeConeT(len(limits))]
        return clarabel.DefaultSolver(
            P, weight * data["q"], matrix, np.append(data["b"], limits), cones, settings
        ).solve()

    if str(run(0).status) == "PrimalInfeasible":
        return fb.Status.INFEASIBLE, np.nan
    result = run(1)
    return {"Solved": fb.Status.SOLVED, "DualInfeasible": fb.Status.UNBOUNDED}.get(
        str(result.status)
    ), result.obj_val


def judge(case: Case, status: int, x: np.ndarray, gradient_is_finite: bool, limit: float) -> str:
    """`limit` bounds the relative objective error and violation, in the well-scaled units."""
    data, x = case.plain, case.columns * x
    expected, optimum = reference(data)
    if case.kind == "unbounded":
        # The ray is exact. Clarabel sometimes follows it to −1e13 and calls that solved.
        expected = fb.Status.UNBOUNDED
    if not gradient_is_finite:
        return "bad gradient"
    if expected is None:
        return "no reference"
    if status in (fb.Status.MAX_ITER, fb.Status.DIVERGED):
        return "undecided"
    if status != expected or status != fb.Status.SOLVED:
        return "right" if status == expected else "false"
    rows, limits = _rows(data)
    violation = max(np.abs(data["A"] @ x - data["b"]).max(), (rows @ x - limits).max())
    quadratic, linear = x @ data["P"] @ x / 2, data["q"] @ x
    error = abs(quadratic + linear - optimum) / (1 + quadratic + np.abs(data["q"] * x).sum())
    return "right" if max(error, violation / (1 + np.abs(rows @ x).max())) < limit else "false"


@jax.jit
def _solve_with_gradient(data: Arrays, columns: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    def loss(data: Arrays) -> tuple[jax.Array, fb.Solution]:
        solution = fb.solve(fb.QP(**data))
        return jnp.sum(jnp.sin(columns * solution.x)), solution

    gradient, solution = jax.grad(loss, has_aux=True)(data)
    return solution.status, solution.x, jnp.all(jnp.array([jnp.isfinite(v).all() for v in gradient.values()]))


def verdicts(seeds: range, shape: tuple[int, int, int], dtype: Any) -> Iterator[tuple[int, Case, str]]:
    for seed in seeds:
        case = make_case(seed, shape)
        inputs = jax.tree.map(lambda array: array.astype(dtype), (case.given, case.columns))
        status, x, finite = jax.device_get(_solve_with_gradient(*inputs))
        yield seed, case, judge(case, status, x, finite, 1e-5 if dtype == np.float64 else 1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "docs/tables/differential.md"
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    groups = list(itertools.product((np.float64, np.float32), SHAPES))
    share = args.count // len(groups)
    counts: dict[tuple[str, bool], collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for index, (dtype, shape) in enumerate(groups):
        first = args.first_seed + index * share
        for seed, case, verdict in verdicts(range(first, first + share), shape, dtype):
            counts[dtype.__name__, case.scaled][verdict] += 1
            if verdict != "right":
                print(
                    f"{verdict}: seed {seed}, {shape}, {dtype.__name__}, {case.kind}, scaled={case.scaled}",
                    flush=True,
                )
    lines = [f"| precision | data | {' | '.join(VERDICTS)} |", "|---" * (2 + len(VERDICTS)) + "|"]
    for (precision, scaled), count in sorted(
        counts.items(), key=lambda item: (item[0][0] != "float64", item[0][1])
    ):
        cells = " | ".join(str(count[verdict]) for verdict in VERDICTS)
        lines.append(f"| {precision} | {'badly scaled' if scaled else 'well scaled'} | {cells} |")
    args.output.write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
