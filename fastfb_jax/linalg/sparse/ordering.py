"""Orders of elimination, and the fill that they cause. A graph is a symmetric pattern less its diagonal."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from fastfb_jax.base import settings

# A node with this many times the root of the order for neighbours is dense, as in AMD.
DENSE_NODE = 10
# A larger graph is first contracted to this many nodes, to see whether its factor can fit.
CONTRACTED_NODES = 4096
MAX_ESTIMATED_WORK = 2**32
# A node with this many times the neighbours of nine in ten is tried in the border of a band.
BORDER_DEGREE = 4

Graph: TypeAlias = scipy.sparse.csr_array


def graph_of(rows: np.ndarray, columns: np.ndarray, size: int) -> Graph:
    apart = rows != columns
    ends = tuple(
        np.concatenate([a[apart], b[apart]], dtype=np.int32) for a, b in ((rows, columns), (columns, rows))
    )
    return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))


def degrees(graph: Graph) -> np.ndarray:
    return np.diff(graph.indptr).astype(np.int64)


def unusually_dense(degrees: np.ndarray) -> np.ndarray:
    return degrees > BORDER_DEGREE * (np.quantile(degrees, 0.9) if len(degrees) else 0)


def hanging(graph: Graph) -> np.ndarray:
    """Whether each node has at most one neighbour, which has others."""
    few = degrees(graph) <= 1
    return few & (graph @ few.astype(int) == 0)


def subgraph(graph: Graph, nodes: np.ndarray) -> Graph:
    return graph[nodes][:, nodes]


def fills_in(graph: Graph) -> bool:
    """Whether the factor of a large graph is far too costly. Then even ordering it would take minutes.

    The work for a contraction of the graph is scaled up as for a planar mesh.
    """

    def work(count: int) -> float:
        coarse = _contracted(subgraph(graph, np.flatnonzero(~_dense(graph))), count)
        found = fill(subgraph(coarse, minimum_degree(coarse)), settings.MAX_FACTOR_ENTRIES, with_rows=False)
        return np.inf if found is None else np.sum(found.counts**2) / 2 * (graph.shape[0] / count) ** 1.5

    # Ordering the contraction of a random graph takes seconds, so a coarser one settles the clear cases.
    return graph.shape[0] >= 2 * CONTRACTED_NODES and any(
        work(CONTRACTED_NODES // share) > share * MAX_ESTIMATED_WORK for share in (4, 1)
    )


def _dense(graph: Graph) -> np.ndarray:
    return degrees(graph) > DENSE_NODE * graph.shape[0] ** 0.5


def _contracted(graph: Graph, count: int) -> Graph:
    """Each node merged into the nearest of `count` random ones."""
    if graph.shape[0] <= count:
        return graph
    seeds = np.sort(np.random.default_rng(0).choice(graph.shape[0], count, replace=False))
    nearest = csgraph.dijkstra(
        graph, indices=seeds, unweighted=True, min_only=True, return_predecessors=True
    )[2]
    rows, columns = (np.searchsorted(seeds, nearest[ends]) for ends in graph.nonzero())
    return graph_of(rows, columns, count)


def minimum_degree(graph: Graph) -> np.ndarray:
    """Liu's multiple minimum degree order (1985). Dense nodes, which slow it down, go last."""
    nodes, dense = np.flatnonzero(~_dense(graph)), np.flatnonzero(_dense(graph))
    if not len(nodes):
        return dense
    graph = subgraph(graph, nodes)
    dominant = scipy.sparse.csc_array(graph + scipy.sparse.diags_array(degrees(graph) + 1.0))
    # SciPy offers the order only with a factorisation, so this one drops every entry.
    found = spilu(
        dominant,
        drop_tol=np.inf,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.append(nodes[np.argsort(found.perm_c)], dense)


def levels(graph: Graph) -> list[np.ndarray]:
    """Each node's distance from either end of its component (George and Liu, 1979). Components take turns."""
    count, component = csgraph.connected_components(graph, directed=False)
    distance, found = np.zeros(graph.shape[0]), []
    ends = np.cumsum(np.bincount(component, minlength=count)) - 1
    for _ in range(3):
        farthest = np.lexsort((-degrees(graph), distance, component))[ends]
        distance = csgraph.dijkstra(graph, indices=farthest, unweighted=True, min_only=True)
        found.append(np.unique(component * float(graph.shape[0]) + distance, return_inverse=True)[1])
    return found[1:]


class Fill(NamedTuple):
    parents: np.ndarray  # in the elimination tree, or −1
    counts: np.ndarray  # of the entries below the diagonal of each column of L
    rows: np.ndarray | None  # of those entries, column by column


def fill(graph: Graph, most: float, with_rows: bool) -> Fill | None:
    """The symbolic factorisation in the graph's own order, or `None` as soon as L has over `most` entries."""
    upper = scipy.sparse.triu(graph, 1, format="csr")
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    parents, counts, rows, total = [], [], [], 0
    for node in range(graph.shape[0]):
        below = inherited.pop(node, set())
        below.discard(node)
        below.update(neighbours[starts[node] : starts[node + 1]])
        parent, total = min(below, default=-1), total + len(below)
        if total > most:
            return None
        parents.append(parent)
        counts.append(len(below))
        if with_rows:
            rows.extend(sorted(below))
        if below:
            smaller, larger = sorted((below, inherited.get(parent, set())), key=len)
            larger.update(smaller)
            inherited[parent] = larger
    return Fill(np.array(parents, int), np.array(counts, int), np.array(rows, int) if with_rows else None)
