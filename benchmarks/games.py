"""Count the evaluations of the forward map that each method needs on games and variational inequalities."""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fastfb_jax as fb
from benchmarks.common import describe_machine, markdown_table
from benchmarks.publishing import publish

MAX_ITER, TOL, CHECKED = 100_000, 1e-6, 1e-2


class Game(NamedTuple):
    """C(z) = M·z + cubic·z³ + q on z ≥ 0, with the shared constraints A·z ≤ b. `solution` is planted."""

    M: Any
    cubic: Any
    q: Any
    A: Any
    b: Any
    solution: Any

    def problem(self) -> fb.Inclusion:
        shared = {"A": self.A, "b": self.b, "g": fb.Box(None, 0.0)} if len(self.b) else {}
        return fb.Inclusion(fb.Orthant(), lambda z: self.M @ z + self.cubic * z**3 + self.q, **shared)


def planted(
    rng: np.random.Generator, M: np.ndarray, rows: int = 0, cubic: float = 0, spread: float = 0
) -> Game:
    """A third of the bounds and half of the rows are active. The rows' units span `spread` decades."""
    size = len(M)
    held, active = np.arange(size) < size // 6 * 2, np.arange(rows) < rows // 2
    z = np.where(held, 0, rng.uniform(0.2, 2, size))
    A = rng.normal(size=(rows, size)) / size**0.5
    force = np.where(held, rng.uniform(0.1, 1, size), 0) - A.T @ np.where(
        active, rng.uniform(0.1, 1, rows), 0
    )
    units = 10 ** rng.uniform(-spread / 2, spread / 2, rows)
    b = A @ z + np.where(active, 0, rng.uniform(0.1, 1, rows))
    return Game(M, cubic, force - M @ z - cubic * z**3, units[:, None] * A, units * b, z)


def skew(rng: np.random.Generator, size: int) -> np.ndarray:
    root = rng.normal(size=(size, size)) / size**0.5
    return root - root.T


def symmetric(rng: np.random.Generator, size: int, condition: float) -> np.ndarray:
    vectors = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return vectors * np.geomspace(1 / condition, 1, size) @ vectors.T


def cournot(rng: np.random.Generator, firms: int = 6, markets: int = 5) -> np.ndarray:
    prices = np.kron(np.ones((firms, firms)) + np.eye(firms), np.diag(rng.uniform(0.5, 2, markets)))
    return prices + np.diag(rng.uniform(0, 1, firms * markets))


FAMILIES: dict[str, Callable[[np.random.Generator], Game]] = {
    "zero-sum": lambda rng: planted(rng, skew(rng, 30)),
    "nearly zero-sum": lambda rng: planted(rng, skew(rng, 30) + 0.02 * np.eye(30)),
    "equilibrium layer": lambda rng: planted(rng, skew(rng, 30) + symmetric(rng, 30, 10)),
    "cubic costs": lambda rng: planted(rng, skew(rng, 30), cubic=0.3),
    "gradient, condition 10": lambda rng: planted(rng, symmetric(rng, 30, 10)),
    "gradient, condition 1,000": lambda rng: planted(rng, symmetric(rng, 30, 1e3)),
    "zero-sum, shared constraints": lambda rng: planted(rng, skew(rng, 30), 8),
    "Cournot, shared constraints": lambda rng: planted(rng, cournot(rng), 8),
    "the same in units over 6 decades": lambda rng: planted(rng, cournot(rng), 8, spread=6),
}
# Each with its evaluations of C in a step.
METHODS: dict[str, tuple[fb.Method | None, int]] = {
    "default": (None, 1),
    "FastRFB()": (fb.FastRFB(), 1),
    "Tseng()": (fb.Tseng(), 2),
    "ForwardReflectedBackward()": (fb.ForwardReflectedBackward(), 1),
    "FastFB(30)": (fb.FastFB(30.0), 1),
}


@functools.partial(jax.jit, static_argnames="max_iter")
def solve(game: Game, method: fb.Method | None, max_iter: int = MAX_ITER) -> fb.Solution:
    return fb.solve(game.problem(), jnp.zeros_like(game.q), method=method, tol=TOL, max_iter=max_iter)


def cell(games: list[Game], method: fb.Method | None, cost: int) -> str:
    """The geometric mean, and the failures, which count as the step limit."""
    counts: list[int | None] = []
    for game in games:
        found = jax.device_get(solve(game, method))
        right = found.success and np.abs(found.x - game.solution).max() <= CHECKED
        counts.append(int(found.iterations) if right else None)
    mean = cost * statistics.geometric_mean(count or MAX_ITER for count in counts)
    return f"{mean:,.0f} ({counts.count(None)})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.games", description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="problems drawn from each family")
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, make in FAMILIES.items():
        games = [make(np.random.default_rng(seed)) for seed in range(seeds)]
        rows.append([name, *(cell(games, *entry) for entry in METHODS.values())])
        print(*rows[-1], sep=" | ", flush=True)
    publish("games", markdown_table(["family", *METHODS], rows), {"games": describe_machine()})


if __name__ == "__main__":
    main()
