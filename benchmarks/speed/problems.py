"""Seeded batches of problems, as NumPy arrays."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]


class MissingData(Exception):
    """The public problems are not installed."""


@dataclass(frozen=True)
class Batch:
    """Instances of one shape. The arrays of `own` have a leading batch axis; those of `shared` do not.

    With the keys P, q, G, h, an instance is min ½xᵀPx + qᵀx, Gx ≤ h. With B, c, weight, it is
    min weight·‖x‖₁ + ½‖Bx − c‖². The keys A, b add Ax = b to either.
    """

    shared: Arrays
    own: Arrays

    def __len__(self) -> int:
        return len(next(iter(self.own.values())))

    def __iter__(self) -> Iterator[Arrays]:
        for index in range(len(self)):
            yield self.shared | {name: array[index] for name, array in self.own.items()}

    @property
    def first(self) -> Arrays:
        return next(iter(self))

    @property
    def is_qp(self) -> bool:
        return "q" in self.own


def equalities(instance: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """A and b, with no rows if the instance has none."""
    like = instance["G" if "G" in instance else "B"]
    return instance.get("A", like[:0]), instance.get("b", like[:0, 0])


def dense_qps(count: int, n: int, shared: bool) -> Batch:
    """Strictly convex, strictly feasible QPs with n/5 equalities and n inequalities.

    A smaller batch is the start of a larger one.
    """
    rng = np.random.default_rng(0)

    def matrices() -> Arrays:
        root = rng.normal(size=(n, n))
        P = root @ root.T / n + 0.1 * np.eye(n)
        return {"P": P, "A": rng.normal(size=(n // 5, n)), "G": rng.normal(size=(n, n))}

    common = matrices() if shared else {}
    own: Arrays = {}
    for index in range(count):
        instance = {} if shared else matrices()
        A, G = (common or instance)["A"], (common or instance)["G"]
        inside = rng.normal(size=n)
        instance |= {"q": rng.normal(size=n), "b": A @ inside, "h": G @ inside + rng.uniform(0.1, 1, n)}
        # Filled in place, so that generating does not set the process's peak memory.
        own = own or {name: np.empty((count, *array.shape)) for name, array in instance.items()}
        for name, array in instance.items():
            own[name][index] = array
    return Batch(common, own)


def paper_problem(m: int, p: int, n: int) -> Batch:
    """One instance of the paper's experiment, with standard normal data."""
    rng = np.random.default_rng(0)
    shapes = {"A": (m, n), "b": (m,), "B": (p, n), "c": (p,)}
    return Batch({"weight": np.array(1.0)}, {name: rng.normal(size=(1, *s)) for name, s in shapes.items()})


def lassos(count: int, p: int, n: int, weight: float = 0.05) -> Batch:
    """Noisy measurements of signals with n/40 nonzeros, through one matrix with columns of norm about 1."""
    rng = np.random.default_rng(0)
    B = rng.normal(size=(p, n)) / np.sqrt(p)
    signals = rng.normal(size=(count, n)) * rng.permuted(np.tile(np.arange(n) < n / 40, (count, 1)), axis=1)
    return Batch(
        {"B": B, "weight": np.array(weight)}, {"c": signals @ B.T + 0.02 * rng.normal(size=(count, p))}
    )


def control_qps() -> Batch:
    """The walking robot's QPs of qpsolvers/mpc_qpbenchmark (S. Caron), in order of time."""
    folder = os.environ.get("FASTFB_DATA")
    paths = list(Path(folder, "mpc").glob("LIPMWALK*.npz")) if folder else []
    if not paths:
        raise MissingData(
            "set FASTFB_DATA to a folder whose mpc/ holds LIPMWALK*.npz from qpsolvers/mpc_qpbenchmark"
        )
    instances = []
    for path in sorted(paths, key=lambda path: int(path.stem.removeprefix("LIPMWALK"))):
        with np.load(path) as file:
            instances.append({name: file[name] for name in "PqGh"})
    shared = {name: instances[0][name] for name in "PG"}
    if not all(np.array_equal(each[name], shared[name]) for each in instances for name in shared):
        raise ValueError("The control QPs should share P and G.")
    return Batch(shared, {name: np.stack([each[name] for each in instances]) for name in "qh"})
