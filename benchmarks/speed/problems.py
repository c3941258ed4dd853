"""Seeded batches of problems, as NumPy arrays."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]
Shape = tuple[int, int, int]  # variables, equalities, inequalities


class MissingData(Exception):
    """The public problems are not installed."""


@dataclass(frozen=True)
class Batch:
    """Instances of one shape. The arrays of `own` have a leading batch axis; those of `shared` do not.

    With the keys q, G, h and perhaps P, an instance is min ½xᵀPx + qᵀx, Gx ≤ h. With B, c, weight, it is
    min weight·‖x‖₁ + ½‖Bx − c‖². The keys A, b add Ax = b to either. If `cone` is positive, h − Gx lies
    in second-order cones of that size instead.
    """

    shared: Arrays
    own: Arrays
    cone: int = 0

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


def hessian(instance: Arrays) -> np.ndarray:
    return instance["P"] if "P" in instance else np.zeros(2 * instance["q"].shape)


def _rounded(shared: Arrays, own: Arrays, cone: int = 0) -> Batch:
    """Float32 holds these numbers exactly, so solvers in either precision get the same problems."""
    for array in (shared | own).values():
        array[...] = array.astype(np.float32)
    return Batch(shared, own, cone)


def _stacked(instances: list[Arrays]) -> Arrays:
    return {name: np.stack([each[name] for each in instances]) for name in instances[0]}


def _matrices(rng: np.random.Generator, shape: Shape) -> Arrays:
    n, equal, unequal = shape
    root = rng.normal(size=(n, n))
    P, A, G = root @ root.T / n + 0.1 * np.eye(n), rng.normal(size=(equal, n)), rng.normal(size=(unequal, n))
    return {"P": P, "A": A, "G": G} if equal else {"P": P, "G": G}


def _with_vectors(rng: np.random.Generator, matrices: Arrays) -> Arrays:
    """Strictly feasible."""
    G = matrices["G"]
    inside = rng.normal(size=G.shape[1])
    vectors = {"q": rng.normal(size=len(inside)), "h": G @ inside + rng.uniform(0.1, 1, len(G))}
    return matrices | vectors | ({"b": matrices["A"] @ inside} if "A" in matrices else {})


def dense_qps(count: int, shape: int | Shape, shared: bool) -> Batch:
    """Strictly convex Gaussian QPs. A number n stands for the shape (n, n/5, n).

    A smaller batch is the start of a larger one.
    """
    rng, shape = np.random.default_rng(0), (shape, shape // 5, shape) if isinstance(shape, int) else shape
    common = _matrices(rng, shape) if shared else {}
    instances = [_with_vectors(rng, common or _matrices(rng, shape)) for _ in range(count)]
    return _rounded(
        common, _stacked([{k: v for k, v in each.items() if k not in common} for each in instances])
    )


def ill_conditioned_qps(count: int, shape: Shape) -> Batch:
    """P's eigenvalues span five orders. Then the variables are scaled over two, and the rows over four."""
    rng, n = np.random.default_rng(0), shape[0]

    def instance() -> Arrays:
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.logspace(0, -2.5, n)
        data, columns = _with_vectors(rng, _matrices(rng, shape)), 10 ** rng.uniform(-1, 1, n)
        root = columns[:, None] * basis
        data |= {"P": root @ root.T, "q": columns * data["q"]}
        for matrix, side in ("Ab", "Gh"):
            rows = 10 ** rng.uniform(-2, 2, len(data[side]))
            data |= {matrix: rows[:, None] * data[matrix] * columns, side: rows * data[side]}
        return data

    return _rounded({}, _stacked([instance() for _ in range(count)]))


def linear_programs(count: int, shape: Shape) -> Batch:
    """Gaussian LPs, which are bounded because −q is a positive combination of G's rows."""
    rng = np.random.default_rng(0)

    def instance() -> Arrays:
        data = _with_vectors(rng, _matrices(rng, shape))
        del data["P"]
        return data | {"q": -rng.exponential(1 / np.sqrt(shape[2]), shape[2]) @ data["G"]}

    return _rounded({}, _stacked([instance() for _ in range(count)]))


def cone_problems(count: int, n: int, cones: int, size: int) -> Batch:
    """Strictly convex, strictly feasible problems over a product of second-order cones."""
    rng = np.random.default_rng(0)

    def instance() -> Arrays:
        data, slack = _matrices(rng, (n, 0, cones * size)), rng.normal(size=(cones, size))
        slack[:, 0] = np.linalg.norm(slack[:, 1:], axis=1) + rng.uniform(0.1, 1, cones)
        return data | {"q": rng.normal(size=n), "h": data["G"] @ rng.normal(size=n) + slack.ravel()}

    return _rounded({}, _stacked([instance() for _ in range(count)]), size)


def paper_problem(m: int, p: int, n: int) -> Batch:
    """One instance of the paper's experiment, with standard normal data."""
    rng = np.random.default_rng(0)
    shapes = {"A": (m, n), "b": (m,), "B": (p, n), "c": (p,)}
    return _rounded({"weight": np.array(1.0)}, {name: rng.normal(size=(1, *s)) for name, s in shapes.items()})


def lassos(count: int, p: int, n: int, weight: float = 0.05, nonzeros: int | None = None) -> Batch:
    """Noisy measurements of sparse signals, through one matrix with columns of norm about 1."""
    rng = np.random.default_rng(0)
    B = rng.normal(size=(p, n)) / np.sqrt(p)
    support = np.tile(np.arange(n) < (nonzeros or n / 40), (count, 1))
    signals = rng.normal(size=(count, n)) * rng.permuted(support, axis=1)
    c = signals @ B.T + 0.02 * rng.normal(size=(count, p))
    return _rounded({"B": B, "weight": np.array(weight)}, {"c": c})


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
    return _rounded(shared, _stacked([{name: each[name] for name in "qh"} for each in instances]))
