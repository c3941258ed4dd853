"""The plan of a general sparse factorisation: a minimum degree order, cut into three parts.

The leaves of the elimination tree go first, all at once. The tail, where L is nearly full, is one dense
matrix. The nodes between are packed into tiles, along relaxed supernodes (Ashcraft and Grimes, 1989).
"""

from typing import NamedTuple

import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.linalg import patterns
from fastfb_jax.linalg.sparse import ordering
from fastfb_jax.linalg.sparse.ordering import Graph

# The largest tile whose products a CPU runs as a native loop; see `sweeps`.
TILE = 4
# A leaf with more neighbours costs less as part of a tile.
MAX_LEAF_DEGREE = 24
# In multiplications: the time of an entry of the tail apart from its arithmetic, and of its library calls.
TAIL_ENTRY_COST = 60
TAIL_OVERHEAD = 500_000


class Parts(NamedTuple):
    leaves: np.ndarray
    tiles: np.ndarray  # the nodes of each, padded with −1
    tail: np.ndarray


def parts(graph: Graph) -> Parts | None:
    """`None` if the factor is too large."""
    if ordering.fills_in(graph):
        return None
    order = ordering.minimum_degree(graph)
    fill = ordering.fill(ordering.subgraph(graph, order), settings.MAX_FACTOR_ENTRIES, with_rows=False)
    if fill is None:
        return None
    is_leaf = fill.counts <= MAX_LEAF_DEGREE
    is_leaf[fill.parents[fill.parents >= 0]] = False
    rest = np.flatnonzero(~is_leaf)
    middle, tail = np.split(rest, [len(rest) - _tail_order(fill.counts[rest])])
    if np.sum(fill.counts[middle] ** 2) / 2 > settings.MAX_UPDATES * TILE**3:
        return None
    renumbered = np.full(len(order) + 1, -1)
    renumbered[middle] = np.arange(len(middle))
    tiles = _packed(renumbered[fill.parents[middle]].tolist(), fill.counts[middle].tolist())
    return Parts(order[is_leaf], np.append(order[middle], -1)[tiles], order[tail])


def tail_cost(order: np.ndarray | int) -> np.ndarray | float:
    return order**3 / 6 + TAIL_ENTRY_COST * order**2 + TAIL_OVERHEAD * (order > 0)


def _tail_order(counts: np.ndarray) -> int:
    """The number of last columns that it saves most to treat as dense."""
    tiles = counts[::-1][: settings.MAX_ORDER] / TILE + 1
    as_tiles = np.cumsum(np.append(0, settings.TILE_COST * tiles**2 / 2 / TILE))
    return int(np.argmax(as_tiles - tail_cost(np.arange(len(as_tiles)))))


def _packed(parents: list[int], counts: list[int]) -> np.ndarray:
    """The supernodes in postorder. One joins a tile of its child, or a short one that of a sibling."""
    # A supernode is named after its last node.
    last, weights = list(range(len(parents))), [1] * len(parents)
    continued = [False] * len(parents)
    for node in reversed(range(len(parents))):
        parent = parents[node]
        if parent >= 0 and counts[node] == counts[parent] + 1 and not continued[parent]:
            last[node], continued[parent] = last[parent], True
    members: dict[int, list[int]] = {}
    children: dict[int, list[int]] = {-1: []}
    for node, parent in enumerate(parents):
        members.setdefault(last[node], []).append(node)
        if parent >= 0:
            weights[parent] += weights[node]
        if last[node] == node:
            children.setdefault(last[parent] if parent >= 0 else -1, []).append(node)
    backwards, stack = [], [(-1, -1)]
    while stack:
        backwards.append(stack.pop())
        supernode = backwards[-1][0]
        stack += [(c, supernode) for c in sorted(children.get(supernode, ()), key=lambda c: -weights[c])]
    packed: list[int] = []
    previous, previous_above = -1, -2
    for supernode, above in backwards[:0:-1]:
        nodes, room = members[supernode], -len(packed) % TILE
        short = max(counts[supernode], counts[previous]) <= TILE
        related = previous_above == supernode or (previous_above == above and short)
        packed += nodes if related and (len(nodes) - 1) % TILE < room else [-1] * room + nodes
        previous, previous_above = supernode, above
    return np.array(packed + [-1] * (-len(packed) % TILE), int).reshape(-1, TILE)


class Schedule(NamedTuple):
    """The tiles of L in the order of a forward solve, and the steps that find them.

    A step takes columns that do not depend on each other. Its diagonal tiles are stored before its others.
    """

    rows: np.ndarray  # of each tile
    columns: np.ndarray
    diagonal: np.ndarray  # the tile of each column
    steps: np.ndarray  # the first column, tile and update of each, and then their numbers
    pairs: np.ndarray  # of each update, the two tiles that it multiplies


def heights(parents: np.ndarray) -> np.ndarray:
    found = [0] * len(parents)
    for node, parent in enumerate(parents.tolist()):
        if 0 <= parent < len(found):
            found[parent] = max(found[parent], found[node] + 1)
    return np.array(found, int)


def schedule(levels: np.ndarray, counts: np.ndarray, rows: np.ndarray) -> Schedule:
    """For columns that are sorted by level. A level with far more work than most takes several steps."""
    updates = counts * (counts + 1) // 2
    work, order = updates + counts + 1, len(counts)
    share = max(work.max(), 2 * work.sum() // (levels[-1] + 1))
    before = np.cumsum(work) - work
    part = (before - before[np.searchsorted(levels, levels)]) // share
    begins = np.append(True, (np.diff(levels) != 0) | (np.diff(part) != 0))
    step, edges = np.cumsum(begins) - 1, np.append(np.flatnonzero(begins), order)
    below, updates = (np.append(0, np.cumsum(v))[edges] for v in (counts, updates))
    column = np.repeat(np.arange(order), counts)
    diagonal, others = np.arange(order) + below[step], np.arange(len(rows)) + edges[step[column] + 1]
    coordinates = np.empty((2, order + len(rows)), int)
    coordinates[:, diagonal], coordinates[:, others] = np.arange(order), (rows, column)
    steps = np.stack([edges, edges + below, updates], axis=1)
    return Schedule(coordinates[0], coordinates[1], diagonal, steps, others[np.stack(patterns.pairs(counts))])
