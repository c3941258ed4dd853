"""The KKT system of a linearised optimality condition, which the Newton phase and the derivative share.

Where a prox with step t has the Jacobian J, its function has the generalised Hessian (I − J)·J⁻¹/t. That is
zero where an entry is free, and infinite where a bound or a kink holds it. Both ends are regularised.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import meshes, settings
from fastfb_jax.base.batching import Blocks, map_in_blocks
from fastfb_jax.base.loops import varying
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Analysis, Usage
from fastfb_jax.linalg.kkt.system import KKTSystem
from fastfb_jax.linalg.operators import Dense, empty
from fastfb_jax.problems.form import Form


def hessian_weights(jacobian: jax.Array, steps: jax.Array, held: Any, free: Any) -> jax.Array:
    """(I − J + free·J)·(J + held·(I − J))⁻¹/t, for a diagonal or a dense J."""
    if jacobian.ndim == 1:
        return (1 - jacobian + free * jacobian) / ((jacobian + held * (1 - jacobian)) * steps)
    rest = jnp.eye(len(jacobian), dtype=jacobian.dtype) - jacobian
    return jnp.linalg.solve(jacobian + held * rest, rest + free * jacobian) / steps[:, None]


def kkt_system_at(form: Form, x: jax.Array) -> KKTSystem:
    """The system's matrices, with the Hessian of h at `x`."""
    if form.structure.quadratic:
        return form.structure.kkt_system(form.separable)
    product, identity = (lambda v: form.hessian_product(x, v)), varying(jnp.eye(len(x), dtype=x.dtype))
    # All columns at once would need as much memory on each device as the whole of a sharded data matrix.
    block = -(-len(x) // meshes.device_count(form))
    hessian = jax.vmap(product)(identity) if block == len(x) else map_in_blocks(product, identity, block)
    return KKTSystem(P=Dense(hessian), B=empty(len(x), x.dtype), K=form.K, diagonal_weights=False)


def analyse(form: Form, usage: Usage = Usage.ONCE) -> Analysis:
    return choose_solver(form.structure.kkt_system(form.separable and form.structure.quadratic), usage)


def can_factorise(form: Form) -> bool:
    dense_sides = [term.layout.size for term in (form.f, form.g) if not term.separable]
    dense_sides += [] if form.structure.quadratic else [form.K.shape[1]]
    small = max(dense_sides, default=0) <= settings.MAX_DENSE_JACOBIAN
    return form.has_objective and small and analyse(form).pays


def entries(form: Form, in_blocks: bool = False) -> int:
    """Roughly how many numbers a step reads for each instance. Those in blocks share their matrices."""
    vectors = settings.STEP_VECTORS * sum(form.K.shape)
    matrices = sum(m.cost for m in form.structure.kkt_system().maps)
    return vectors if in_blocks else vectors + matrices


def is_small(form: Form) -> bool:
    """Whether a step's time is mostly overhead, so that a CPU should take many instances at once.

    Another prox may call LAPACK, which is unsafe on a batch; see `base/lapack.py`.
    """
    plain = form.structure.quadratic and form.separable
    return plain and can_factorise(form) and entries(form) <= settings.SMALL_PROBLEM


def cpu_blocks(form: Form) -> Blocks:
    """As many small instances as a CPU's cache holds."""
    if entries(form) <= settings.TINY_PROBLEM:
        return Blocks(settings.TINY_BLOCK, batch_last=True)
    return Blocks(max(settings.CPU_ENTRIES // entries(form), 1), batch_last=False)


def cost_ratio(form: Form, resolvent_cost: float, in_blocks: bool) -> int:
    """How many first-order steps take as long as one Newton step."""
    structure = form.structure
    data = sum(jnp.size(leaf) for leaf in jax.tree.leaves((form.smooth, form.field)))
    gradient = 2 * structure.B.cost + (0 if structure.P is None else structure.P.cost) + 2 * data
    newton = analyse(form).factor_cost + (0 if structure.quadratic else 2 * form.K.shape[1] * gradient)
    newton += sum(4 * term.layout.size**3 for term in (form.f, form.g) if not term.separable)
    ratio = newton / (2 * form.K.cost + gradient + resolvent_cost + settings.STEP_OVERHEAD)
    ratio = ratio if in_blocks else ratio / settings.MATRIX_PRODUCT_SPEED
    return min(max(math.ceil(ratio), settings.NEWTON_OVERHEAD), 2**29)
