"""The standard form that every problem takes inside the solver, on flat vectors:

    minimise  f(x) + h(x) + g(Kx − b),   h(x) = ½xᵀPx + qᵀx + ½‖Bx − c‖² + smooth(x) + offset.

Where `smooth` was found to be quadratic, it is all of h, and P and B only repeat its curvature.
A large logistic regression without rows has Σ log(1 + exp(−cᵢ·(Bx)ᵢ)) for h, with labels c = ±1.
An inclusion has M in place of ∂f and `field` in place of ∇h. With u = Kx − b, the pair (x, u) is one vector,
and F(x, u) = f(x) + g(u) is one function of it, as in the graph form of Parikh and Boyd (2014).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.struct import Struct, instances, static
from fastfb_jax.compat.closures import Traced
from fastfb_jax.functions.atoms import GRADED_KINDS, Atom
from fastfb_jax.functions.base import Function
from fastfb_jax.linalg import operators, tree
from fastfb_jax.linalg.compensated import Pair, combination
from fastfb_jax.linalg.kkt.system import KKTSystem
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.packed import packed
from fastfb_jax.linalg.rotations import Partition, Rotation, Rotations
from fastfb_jax.problems import blocks
from fastfb_jax.problems.deferred import formed
from fastfb_jax.problems.point import Point, join, split
from fastfb_jax.problems.terms import Term, joint_box

# Along one long axis, total variation is so ill-conditioned that a moderate residual says little of x.
SHORTEST_SIDE = 16


class Structure(Struct):
    """What scaling and factorising depend on. Instances that differ only in their vectors share it."""

    K: Operator
    P: Operator | None
    B: Operator
    f_outline: Term
    g_outline: Term
    free: jax.Array  # entries of x that f does not touch
    equality_rows: jax.Array
    free_rows: jax.Array  # rows that have no bound
    quadratic: bool = static()  # whether P and B are all of h's curvature
    dtype: Any = static()  # of the arithmetic
    given_dtype: Any = static(default=None)  # of the user's data, where that differs
    logistic: bool = static(default=False)  # whether Bx goes into the logistic loss, and c holds its labels

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The names in pickles of format 1.
        renamed = {"pinned": "equality_rows", "loose": "free_rows"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @property
    def data_dtype(self) -> Any:
        return self.dtype if self.given_dtype is None else self.given_dtype

    @property
    def widened(self) -> bool:
        """Whether the arithmetic is finer than the data."""
        return self.dtype.itemsize > self.data_dtype.itemsize

    @property
    def resolution(self) -> float:
        """The relative rounding error that the data may carry."""
        return float(max(jnp.finfo(self.dtype).eps, jnp.finfo(self.data_dtype).eps))

    @property
    def bounds_curvature(self) -> bool:
        """Whether P and B bound h's curvature everywhere, and so show the variables' scales."""
        return self.quadratic or self.logistic

    @property
    def is_uniform(self) -> bool:
        """Whether all maps are functions whose entries cannot be read, so that one scale serves a side."""
        maps = [m for m in (self.K, self.P, self.B) if m is not None and m.shape[0]]
        return bool(maps) and all(isinstance(m, operators.MatrixFree) and m.pattern is None for m in maps)

    def curvature(self, v: jax.Array) -> jax.Array:
        """(P + BᵀB) v."""
        return self.kkt_system().curvature(v)

    def compensated(self, x: jax.Array, dual: jax.Array, b: Any, c: Any, *forces: jax.Array) -> Pair:
        """Px + Bᵀ(Bx − Σc) + Kᵀλ + Σ forces, and Kx − Σb, by compensated sums. The maps must be small."""
        K, B = self.K.dense(), self.B.dense()
        products = [(K.T, dual), (B.T, combination([(B, x)], [-v for v in c]))]
        products += [] if self.P is None else [(self.P.dense(), x)]
        return combination(products, forces), combination([(K, x)], [-v for v in b])

    def kkt_system(self) -> KKTSystem:
        return KKTSystem(P=self.P, B=self.B, K=self.K)

    @property
    def pattern(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self.free, self.equality_rows, self.free_rows

    def with_pattern(self, pattern: Any) -> "Structure":
        free, equality_rows, free_rows = pattern
        return self.replace(free=free, equality_rows=equality_rows, free_rows=free_rows)

    def dense(self) -> "Structure":
        """The same maps, each as one dense array."""
        K, P, B = (m and operators.Dense(m.dense()) for m in (self.K, self.P, self.B))
        return self.replace(K=K, P=P, B=B)

    def compact(self) -> "Structure":
        """The same maps, with the tiny ones as single dense arrays, and the sparse ones packed."""
        K, P, B = (m and packed(operators.compact(formed(m))) for m in (self.K, self.P, self.B))
        return self.replace(K=K, P=P, B=B)


def conjugate_prox(v: jax.Array, sigma: jax.Array, u: jax.Array) -> jax.Array:
    """v − σu, given u = prox of g/σ at v·(1/σ). It is exactly v on an equality, and 0 on an inactive row."""
    # A compiler repeats a product where it is needed, but stores a quotient.
    move = v * (1 / sigma) - u
    return jnp.where(jnp.abs(u) < jnp.abs(move), v - sigma * u, sigma * move)


class Form(Struct):
    structure: Structure
    f: Term
    g: Term
    b: jax.Array
    q: jax.Array
    c: jax.Array
    offset: jax.Array
    smooth: Term | None
    field: Traced | None
    lipschitz: jax.Array | None  # as the user declared it, for ∇h or the field
    has_objective: bool = static()
    cocoercive: bool = static()
    maximise: bool = static(default=False)
    box: Term | None = None  # F, where `compact` found it to be one box
    tilted: bool = static(default=False)  # whether a linear term stands beside ½‖Bx − c‖²
    # Whether P and q come from a program. Its rounding can tilt a direction that seems flat.
    differentiated: bool = static(default=False)
    from_g: Term | None = None  # a quadratic that has moved into h, and has left its rows free
    admissible: jax.Array | None = None  # of the parameters of a term that `compact` has expanded

    @property
    def K(self) -> Operator:
        return self.structure.K

    @property
    def dtype(self) -> Any:
        return self.structure.dtype

    @property
    def has_curvature(self) -> bool:
        """Whether the gradient varies with x."""
        structure = self.structure
        return not structure.quadratic or structure.P is not None or structure.B.shape[0] > 0

    @property
    def is_rewritten(self) -> bool:
        """Whether P and B were read from `smooth`, and so may hold its weights."""
        return self.structure.quadratic and self.smooth is not None

    @property
    def is_plain_quadratic(self) -> bool:
        """Whether h is ½xᵀPx + qᵀx + offset."""
        return self.structure.quadratic and not (self.c.size or self.smooth)

    @property
    def may_be_unbounded(self) -> bool:
        """Whether a ray could prove so. A fit by least squares has none."""
        bounded = self.c.size > 0 and not self.tilted and self.f.is_nonnegative and self.g.is_nonnegative
        return self.has_objective and self.structure.quadratic and not (bounded or self.differentiated)

    @property
    def restores_image(self) -> bool:
        """Whether the variable has two long axes, K is a function, and g constrains nothing."""
        planar = any(sum(side >= SHORTEST_SIDE for side in shape) > 1 for shape in self.f.layout.shapes)
        return planar and self.has_objective and isinstance(self.K, operators.MatrixFree) and self.g.is_finite

    def misfit(self, x: jax.Array) -> jax.Array:
        """The slope of the loss at Bx."""
        B = self.structure.B
        if self.structure.logistic:
            return B.operand(-self.c * jax.nn.sigmoid(-self.c * B.apply(x)))
        return B.apply(x) - self.c

    def loss_curvature(self, x: jax.Array) -> jax.Array:
        """The second derivative of the logistic loss at Bx."""
        share = jnp.abs(self.misfit(x))
        return share * (1 - share)

    def constraint(self, x: jax.Array) -> jax.Array:
        return self.K.apply(x) - self.b

    def gradient(self, x: jax.Array, misfit: jax.Array | None = None) -> jax.Array:
        """∇h(x), or the forward map of an inclusion. Bx − c may be known."""
        if self.smooth is not None:
            return self.smooth.gradient(x)
        gradient = self.q
        if self.structure.P is not None:
            gradient = gradient + self.structure.P.apply(x)
        if self.c.size:
            gradient = gradient + self.structure.B.adjoint(self.misfit(x) if misfit is None else misfit)
        if self.field is not None:
            layout = self.f.layout.real
            gradient = gradient + layout.flatten(self.field(layout.unflatten(x)))
        return gradient

    def gradient_at_zero(self) -> jax.Array:
        if self.structure.logistic:
            return self.gradient(self.q, -self.c / 2)
        if self.smooth or self.field:
            return self.gradient(jnp.zeros_like(self.q))
        return self.q - self.structure.B.adjoint(self.c) if self.c.size else self.q

    def hessian_product(self, x: jax.Array, v: jax.Array) -> jax.Array:
        if self.structure.quadratic:
            return self.structure.curvature(v)
        # Reverse mode, because a user's function may define no other.
        return jax.vjp(self.gradient, x)[1](v)[0]

    def smooth_value(self, x: jax.Array) -> jax.Array:
        """h(x)."""
        if self.smooth is not None:
            return self.smooth.value(x)
        slope = self.q if self.structure.P is None else self.q + self.structure.P.apply(x) / 2
        if self.structure.logistic:
            return tree.total(jax.nn.softplus(-self.c * self.structure.B.apply(x)))
        return tree.inner(slope, x) + tree.total(self.misfit(x) ** 2) / 2 + self.offset

    def objective(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The objective, less the indicators of sets, with `u` for Kx − b."""
        return self.f.penalty(x) + self.smooth_value(x) + self.g.penalty(u)

    def image(self, x: jax.Array) -> jax.Array:
        """(x, Kx − b)."""
        return join(x, self.constraint(x))

    def nearest_feasible(self, u: jax.Array) -> jax.Array:
        """The projection onto g's domain, which is the prox with a vanishing step."""
        return self.g.prox(u, jnp.finfo(self.dtype).eps ** 2)

    def reported(self, objective: jax.Array) -> jax.Array:
        """The objective with the user's sign."""
        return -objective if self.maximise else objective

    def reported_dual(self, x: jax.Array, dual: jax.Array, usable: jax.Array) -> jax.Array:
        """λ as the user's g has it. A failed instance passes no NaN to the data that it shares."""
        if self.from_g is None:
            return dual
        term, K, b = jax.tree.map(
            lambda v: jnp.nan_to_num(v) if tree.is_inexact(v) else v, (self.from_g, self.K, self.b)
        )
        return dual + jnp.where(usable, term.gradient(K.apply(x) - b), 0)

    def own_dual(self, reported: jax.Array) -> jax.Array:
        return reported if self.from_g is None else jnp.where(self.structure.free_rows, 0, reported)

    def primal_prox(self, v: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x = prox of τf at `v`, with its subgradient."""
        x = self.f.prox(v, tau)
        return x, (v - x) / tau

    def dual_prox(self, v: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u and λ = prox of σg* at `v`, by Moreau's identity, so that λ ∈ ∂g(u)."""
        steps = 1 / sigma
        u = self.g.prox(v * steps, steps)
        return u, conjugate_prox(v, sigma, u)

    def split(self, pair: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parts of a vector that belong to x and to u."""
        return split(pair, self.K.shape[1])

    def prox(self, v: jax.Array, steps: jax.Array) -> jax.Array:
        """The prox of F."""
        if self.box is not None:
            return self.box.prox(v, steps)
        (on_x, on_u), (x_steps, u_steps) = self.split(v), self.split(steps)
        return join(self.f.prox(on_x, x_steps), self.g.prox(on_u, u_steps))

    def pool(self, steps: jax.Array) -> jax.Array:
        if self.separable:
            return steps
        on_x, on_u = self.split(steps)
        return join(self.f.pool(on_x), self.g.pool(on_u))

    @property
    def separable(self) -> bool:
        return self.f.separable and self.g.separable

    @property
    def scalable(self) -> bool:
        """Whether steps may differ within a block."""
        return not self.separable and any(outline.scalable for outline in self.outlines())

    @property
    def graded(self) -> bool:
        """Whether the solution and the objective can lie many orders from the data."""
        return any(outline.barred.any() or outline.of_kind(*GRADED_KINDS) for outline in self.outlines())

    @property
    def barred(self) -> np.ndarray:
        """The entries of (x, u) that a logarithmic barrier keeps off the edge of their domain."""
        return np.concatenate([outline.barred for outline in self.outlines()])

    def balanced(self, steps: jax.Array) -> jax.Array:
        return join(*map(blocks.balanced, (self.f, self.g), self.split(steps)))

    def factors(self, steps: jax.Array) -> jax.Array | None:
        """What entries are divided by, so that balanced steps become equal in each block."""
        return jnp.sqrt(steps / self.pool(steps)) if self.scalable else None

    def prox_jacobian(
        self, v: jax.Array, steps: jax.Array, factors: jax.Array | None = None
    ) -> tuple[Rotations, jax.Array]:
        """The eigenvectors and eigenvalues of the Jacobian of F's prox, for entries over their `factors`."""
        if self.box is not None:
            return self.rotations(), self.box.prox_jacobian(v, steps)
        parts = (self.split(part) for part in (v, steps, factors) if part is not None)
        rotations, values = zip(*map(blocks.diagonalised, (self.f, self.g), *parts), strict=True)
        return Rotations(*rotations), join(*values)

    def atoms(self) -> list[Atom]:
        """Of F."""
        return [*self.f.atoms(self.dtype), *(atom.moved(len(self.q)) for atom in self.g.atoms(self.dtype))]

    def outlines(self) -> tuple[blocks.Outline, blocks.Outline]:
        return blocks.outline(self.f, self.dtype), blocks.outline(self.g, self.dtype)

    def rotations(self) -> Rotations:
        """Without frames, which will do for an analysis or for a separable F."""
        if self.separable:
            return Rotations(*(Rotation((), Partition(size, ())) for size in self.K.shape[::-1]))
        return Rotations(*(Rotation((), outline.partition) for outline in self.outlines()))

    def point(self, primal: jax.Array, multipliers: jax.Array) -> Point:
        return Point(join(primal, multipliers), self.K.shape[1])

    def certified(self, v: jax.Array, steps: jax.Array) -> Point:
        """The prox of F at `v`, with its exact subgradient."""
        primal = self.prox(v, steps)
        return self.point(primal, (v - primal) / steps)

    def compact(self) -> "Form":
        """The same problem, in the layout with the fewest kernels."""
        form = self.replace(structure=self.structure.compact(), box=joint_box(self.f, self.g, self.dtype))
        return form._expanded() if form.is_rewritten else form

    def _expanded(self) -> "Form":
        """With q and the offset in place of `smooth`. They cancel, so they need the solver's arithmetic."""
        assert self.smooth is not None
        admissible = jnp.all(jnp.array([f._admissible() for f in instances(Function, self.smooth)]))
        form, zero = self.replace(smooth=None, admissible=admissible), jnp.zeros_like(self.q)
        if self.c.size and not (self.tilted or self.structure.widened):
            return form
        q = self.smooth.gradient(zero) - form.gradient_at_zero()
        return form.replace(q=q, offset=self.smooth.value(zero) - tree.total(self.c**2) / 2)
