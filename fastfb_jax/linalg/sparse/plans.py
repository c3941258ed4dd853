"""The candidate factorisations of a pattern, and which of them suits each platform."""

import functools
from typing import NamedTuple

import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.sparse import elimination, ordering, tiling
from fastfb_jax.linalg.sparse.band import Band
from fastfb_jax.linalg.sparse.core import Core
from fastfb_jax.linalg.sparse.elimination import Elimination, Leaves
from fastfb_jax.linalg.sparse.ordering import Graph
from fastfb_jax.linalg.sparse.tiles import Tiles

# An accelerator takes a band that is this many times as large as the general factor, or small in any case.
BAND_EXCESS = 16
SMALL_BAND = 2**18
# A second round of leaves is worth its kernels if it leaves a band of at most this share of the size.
SECOND_ROUND = 0.5


class Plans(NamedTuple):
    cpu: Elimination
    accelerator: Elimination


@functools.lru_cache(settings.CACHED_ANALYSES)
def plans(pattern: Pattern, positives: int) -> Plans | None:
    """The nodes after the first `positives` are negative. `None` if no factor fits in memory."""
    graph = ordering.graph_of(pattern.rows, pattern.columns, pattern.shape[0])
    negative = np.arange(graph.shape[0]) >= positives
    bands = [band for side in (negative, ~negative) if (band := _banded(pattern, graph, negative, side))]
    band = min(bands, key=lambda plan: plan.core.size, default=None)
    general = _general(pattern, graph, negative)
    if general is None or band is None:
        only = general or band
        return None if only is None else Plans(only, only)
    # An accelerator has arithmetic to spare, but waits for each of a general factor's many steps.
    affordable = band.core.size <= max(BAND_EXCESS * general.core.size, SMALL_BAND)
    return Plans(min(general, band, key=lambda plan: plan.factor_cost), band if affordable else general)


def _general(pattern: Pattern, graph: Graph, negative: np.ndarray) -> Elimination | None:
    parts = tiling.parts(graph)
    if parts is None or elimination.pair_count(graph, parts.leaves) > settings.MAX_UPDATES:
        return None
    core = Tiles.of(elimination.remainder(graph, parts.leaves), negative, parts)
    return None if core is None else Elimination(pattern, Leaves(graph, parts.leaves, core))


def _banded(pattern: Pattern, graph: Graph, negative: np.ndarray, side: np.ndarray) -> Elimination | None:
    """With one side's nodes for leaves. Those that are dense or coupled to each other form the border."""
    inner, nodes = np.flatnonzero(~side), np.flatnonzero(side)
    degrees, coupled = ordering.degrees(graph)[nodes], ordering.degrees(ordering.subgraph(graph, nodes)) > 0
    dense = ordering.unusually_dense(degrees) & ~coupled
    found = []
    for border in (coupled | dense, coupled)[: 1 + int(dense.any())]:
        leaves = nodes[~border]
        fits = (
            border.sum() <= settings.MAX_ORDER
            and elimination.pair_count(graph, leaves) <= settings.MAX_UPDATES
        )
        if len(inner) and fits:
            core = _band(elimination.remainder(graph, leaves), negative, inner, nodes[border])
            found.append(Elimination(pattern, Leaves(graph, leaves, core)))
    found = [plan for plan in found if plan.core.size <= settings.MAX_FACTOR_ENTRIES]
    return min(found, key=lambda plan: plan.core.size, default=None)


def _band(graph: Graph, negative: np.ndarray, inner: np.ndarray, border: np.ndarray) -> Core:
    """Nodes that hang on one other, as the slacks of soft bounds do, would only widen the blocks."""
    whole, hanging = Band.of(graph, negative, inner, border), ordering.hanging(graph)[inner]
    if hanging.all() or not hanging.any():
        return whole
    core = Band.of(elimination.remainder(graph, inner[hanging]), negative, inner[~hanging], border)
    return Leaves(graph, inner[hanging], core) if core.size <= SECOND_ROUND * whole.size else whole
