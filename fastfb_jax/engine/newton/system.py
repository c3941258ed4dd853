"""The KKT system of a linearised optimality condition, which the Newton phase and the derivative share.

Where a prox with step t has the Jacobian J, its function has the generalised Hessian (I − J)·J⁻¹/t. That is
zero where an entry is free, and infinite where a bound or a kink holds it. Both ends are regularised.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.functions.atoms import MATRIX_KINDS, Kind
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.reduction import Primal
from fastfb_jax.linalg.kkt.solver import Analysis, Usage
from fastfb_jax.linalg.kkt.sparse import SparseLDL
from fastfb_jax.linalg.kkt.system import KKTSystem
from fastfb_jax.linalg.operators import Dense, empty, on_identity
from fastfb_jax.problems.form import Form

# A CPU takes many instances at once if a step reads no more numbers than this for each.
SMALL_PROBLEM = 2**11
# A step reads about this many vectors.
STEP_VECTORS = 8
# The overhead of a first-order step in multiplications, and that of a Newton step in first-order steps.
STEP_OVERHEAD = 4000
NEWTON_OVERHEAD = 20
# A matrix product multiplies about this many times as fast as a product with one vector.
MATRIX_PRODUCT_SPEED = 3
# A symmetric eigendecomposition of order n takes as long as this many times n³ multiplications.
EIGH_COST = 10


def hessian_weights(jacobian: jax.Array, steps: jax.Array, held: Any, free: Any) -> jax.Array:
    """(1 − J + free·J)/(J + held·(1 − J))/t, for the eigenvalues of J."""
    return (1 - jacobian + free * jacobian) / ((jacobian + held * (1 - jacobian)) * steps)


def _sums_curvature(form: Form) -> bool:
    """Whether P + BᵀB is formed once, because rotating it costs less than rotating a tall B."""
    B = form.structure.B
    return not form.f.separable and B.pattern is None and B.shape[0] >= B.shape[1]


def kkt_system_at(form: Form, x: jax.Array) -> KKTSystem:
    """The system's matrices before their rotation, with the Hessian of h at `x`."""
    system = form.structure.kkt_system()
    if not form.structure.quadratic:
        hessian: Any = on_identity(lambda v: form.hessian_product(x, v), len(x), x.dtype, form)
    elif _sums_curvature(form):
        hessian = Primal(system).fixed_part(x.dtype)
    else:
        return system
    return KKTSystem(P=Dense(hessian), B=empty(len(x), x.dtype), K=form.K)


def analyse(form: Form, usage: Usage = Usage.ONCE) -> Analysis:
    system, size = form.structure.kkt_system(), form.K.shape[1]
    if not form.structure.quadratic or _sums_curvature(form):
        P, B = (Dense(np.broadcast_to(0.0, (rows, size))) for rows in (size, 0))  # type: ignore[arg-type]
        system = system.replace(P=P, B=B)
    return choose_solver(system.rotated(form.rotations()), usage)


def has_sparse_factor(form: Form) -> bool:
    return issubclass(analyse(form).solver, SparseLDL)


def _stacks(form: Form, *kinds: Kind) -> list[tuple[int, ...]]:
    return (
        [] if form.separable else [shape for outline in form.outlines() for shape in outline.of_kind(*kinds)]
    )


def can_factorise(form: Form) -> bool:
    """A block of no known kind has its Jacobian formed column by column, as has a general h its Hessian."""
    formed = form.structure.quadratic or form.K.shape[1] <= settings.MAX_DENSE_JACOBIAN
    if not (form.has_objective and formed and choose_solver(form.structure.kkt_system(), Usage.ONCE).pays):
        return False
    sizes = [size for _, size in _stacks(form, Kind.UNKNOWN)]
    small = max(sizes, default=0) <= settings.MAX_DENSE_JACOBIAN
    small &= sum(count * size**2 for count, size in _stacks(form, Kind.UNKNOWN)) <= settings.MAX_NEW_ENTRIES
    return small and analyse(form).pays


def entries(form: Form, in_blocks: bool = False) -> int:
    """Roughly how many numbers a step reads for each instance. Those in blocks share their matrices."""
    vectors = STEP_VECTORS * sum(form.K.shape)
    matrices = sum(m.cost for m in form.structure.kkt_system().maps)
    return vectors if in_blocks else vectors + matrices


def is_small(form: Form) -> bool:
    """Whether a step's time is mostly overhead, so that a CPU should take many instances at once.

    Another prox may call LAPACK, which is unsafe on a batch; see `compat/lapack.py`.
    """
    plain = form.structure.quadratic and form.separable
    return plain and can_factorise(form) and entries(form) <= SMALL_PROBLEM


def cost_ratio(form: Form, resolvent_cost: float, in_blocks: bool) -> int:
    """How many first-order steps take as long as one Newton step."""
    structure = form.structure
    data = 0 if structure.quadratic else sum(map(jnp.size, jax.tree.leaves((form.smooth, form.field))))
    gradient = 2 * structure.B.cost + (0 if structure.P is None else structure.P.cost) + 2 * data
    newton = analyse(form).factor_cost + (0 if structure.quadratic else form.K.shape[1] * gradient)
    newton += sum(EIGH_COST * count * size**3 for count, size in _stacks(form, Kind.UNKNOWN))
    # A spectral prox is a decomposition, and a rotation takes two products for each column.
    cubes = sum(count * size**1.5 for count, size in _stacks(form, *MATRIX_KINDS))
    newton += cubes * (EIGH_COST + 2 * min(form.K.shape))
    prox = cubes * EIGH_COST / MATRIX_PRODUCT_SPEED
    ratio = newton / (2 * form.K.cost + gradient + resolvent_cost + prox + STEP_OVERHEAD)
    ratio = ratio if in_blocks else ratio / MATRIX_PRODUCT_SPEED
    return min(max(math.ceil(ratio), NEWTON_OVERHEAD), 2**29)
