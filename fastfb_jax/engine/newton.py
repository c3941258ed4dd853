"""The linearised optimality system that polishing and the implicit derivative both factorise.

A prox with Jacobian J acts on the system as a spring of stiffness (I − J)/J: slack where an entry is
free, rigid where it is held. Bounding that stiffness on both sides makes the system solvable everywhere.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import meshes
from fastfb_jax.base.loops import varying
from fastfb_jax.engine.batching import map_in_blocks
from fastfb_jax.linalg.operators import Dense, empty
from fastfb_jax.linalg.saddle import Saddle
from fastfb_jax.problems.form import Form

# A Jacobian that is not diagonal is formed column by column, which limits its size sooner.
MAX_DENSE_JACOBIAN = 1500


def stiffness(slope: jax.Array, give: Any, floor: Any, unit: jax.Array) -> jax.Array:
    """unit·(I − J + floor·J) / (J + give·(I − J)), for a diagonal or a dense J."""
    if slope.ndim == 1:
        return unit * (1 - slope + floor * slope) / (slope + give * (1 - slope))
    rest = jnp.eye(len(slope), dtype=slope.dtype) - slope
    return unit[:, None] * jnp.linalg.solve(slope + give * rest, rest + floor * slope)


def is_diagonal(form: Form) -> bool:
    return form.f.separable and form.g.separable


def saddle_at(form: Form, x: jax.Array) -> Saddle:
    """The system's matrices, with the Hessian of h at `x`."""
    if form.structure.quadratic:
        return form.structure.saddle(is_diagonal(form))
    product, identity = (lambda v: form.hessian_product(x, v)), varying(jnp.eye(len(x), dtype=x.dtype))
    # All columns at once would need as much memory on each device as the whole of a sharded data matrix.
    block = -(-len(x) // meshes.device_count(form))
    hessian = jax.vmap(product)(identity) if block == len(x) else map_in_blocks(product, identity, block)
    return Saddle(Dense(hessian), empty(len(x), x.dtype), form.K, False)


def can_factorise(form: Form) -> bool:
    columns = form.K.shape[1]
    dense_sides = [term.layout.size for term in (form.f, form.g) if not term.separable]
    dense_sides += [] if form.structure.quadratic else [columns]
    small = max(dense_sides, default=0) <= MAX_DENSE_JACOBIAN
    return form.has_objective and small and form.structure.saddle(not dense_sides).worth_factorising


def factor_cost(form: Form) -> float:
    """Roughly the multiplications of one factorisation, with the dense Jacobians."""
    columns = form.K.shape[1]
    cost = form.structure.saddle(is_diagonal(form) and form.structure.quadratic).factor_cost
    cost += sum(4 * term.layout.size**3 for term in (form.f, form.g) if not term.separable)
    return cost + (0 if form.structure.quadratic else 2 * columns * gradient_cost(form))


def gradient_cost(form: Form) -> int:
    """Roughly the multiplications of one gradient of h."""
    structure = form.structure
    data = sum(jnp.size(leaf) for leaf in jax.tree.leaves((form.smooth, form.field)))
    return 2 * structure.B.cost + (0 if structure.P is None else structure.P.cost) + 2 * data
