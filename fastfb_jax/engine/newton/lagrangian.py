"""One semismooth Newton step on the proximal augmented Lagrangian, and its line search.

Write E·x for (x, Kx − b). Around a centre (x̄, w̄), with prox steps t and a diagonal D, the function is

    φ(x) = h(x) + ½‖x − x̄‖²_D + (the Moreau envelope of F with steps t)(E·x + t·w̄).

Minimising it is one step of the proximal method of multipliers (Rockafellar, 1976). With

    v = E·x + t·w̄,    w = (v − prox(v))/t,    J = prox′(v),    W = (I − J)·(J + δ·(I − J))⁻¹/t,

a step solves the KKT system

    (∇²h + D)·Δx + Eᵀ·Δw = −(∇h + D·(x − x̄) + Eᵀ·w),    Δw = W·(E·Δx + (1 − δ)·t·(w − w̄)).

At δ = 1 that is Newton's step for φ, as in QPALM (Hermans, Themelis and Patrinos, 2022). As δ → 0 it is the
primal-dual active-set step (Hintermüller, Ito and Kunisch, 2002), which enforces the bounds that J holds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.engine.newton.system import hessian_weights
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.kkt.solver import KKTSolver
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.operators import probe
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Rotations
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join

# A generalised Hessian that changes by this factor has passed a kink.
HESSIAN_JUMP = 100
# Bisections find the length of a step to eight digits.
BISECTIONS = 30
# A subproblem is solved if no prox Jacobian changes by more than this along the step,
SAME_PIECE = 0.01
# and, for a general h, if the line search accepts this much of it.
NEARLY_FULL_STEP = 0.5


class Search(NamedTuple):
    length: jax.Array
    # Whether the full step minimises φ, because no entry changes its piece on the way.
    solved: jax.Array


class Lagrangian(Struct):
    """φ, linearised at x."""

    form: Form
    centre: Point
    x: jax.Array
    steps: jax.Array
    proximal: jax.Array  # D, padded with zeros for u
    image: jax.Array  # E·x
    v: jax.Array
    multipliers: jax.Array  # w
    offset: jax.Array  # (1 − δ)·t·(w − w̄)
    rotations: Rotations  # the eigenvectors of J
    hessian: jax.Array  # the eigenvalues of W

    @classmethod
    def at(
        cls,
        form: Form,
        centre: Point,
        image: jax.Array,
        steps: jax.Array,
        proximal: jax.Array,
        delta: Any,
        free: Any,
    ) -> "Lagrangian":
        """At the x of `image`. Rows that J leaves free keep the small, invertible weight `free`/t."""
        is_x, x = jnp.arange(len(steps)) < centre.size, form.split(image)[0]
        v = image + steps * centre.multipliers
        multipliers, (rotations, jacobian) = (v - form.prox(v, steps)) / steps, form.prox_jacobian(v, steps)
        vectors = {
            "steps": steps,
            "proximal": jnp.where(is_x, proximal, 0),
            "image": image,
            "v": v,
            "multipliers": multipliers,
            "offset": (1 - delta) * steps * (multipliers - centre.multipliers),
            "hessian": hessian_weights(jacobian, rotations.diagonal(steps), delta, jnp.where(is_x, 0, free)),
        }
        return cls(form=form, centre=centre, x=x, rotations=rotations, **fuse(vectors))

    def _multipliers(self, v: jax.Array) -> jax.Array:
        return (v - self.form.prox(v, self.steps)) / self.steps

    def _smooth_gradient(self, x: jax.Array) -> jax.Array:
        return self.form.gradient(x) + self.form.split(self.proximal)[0] * (x - self.centre.x)

    @property
    def weights(self) -> Weights:
        """The eigenvalues of W + D."""
        (on_x, on_u), proximal = self.form.split(self.hessian), self.form.split(self.proximal)[0]
        return Weights(on_x + self.rotations.x.diagonal(proximal), on_u)

    def target(self, system: KKTSystem, solver: KKTSolver, factor: PyTree) -> Point:
        """(E·(x + Δx), w + Δw), whose multipliers need not be subgradients. The system is the rotated one."""
        form, Q, held = self.form, self.rotations, self.form.split(self.hessian)[0]
        (mu, dual), (on_x, on_u) = form.split(self.multipliers), form.split(Q.into(self.offset))
        gradient = Q.x.into(self._smooth_gradient(self.x) + mu + form.K.adjoint(dual)) + held * on_x
        move, dual_move = solver.solve(system, self.weights, factor, -gradient, -on_u)
        change, move = Q.back(join(held * (move + on_x), dual_move)), Q.x.back(move)
        return form.point(self.image + join(move, form.K.apply(move)), self.multipliers + change)

    def kinks_passed(self, later: "Lagrangian") -> jax.Array:
        """Positive where an entry has passed a kink. Of a prox that is not separable, none is known to."""
        if not self.form.separable:
            return jnp.zeros_like(self.steps)
        old, new = self.hessian, later.hessian
        return (jnp.maximum(old, new) > HESSIAN_JUMP * jnp.minimum(old, new)).astype(old.dtype)

    def _pieces(self, v: jax.Array) -> jax.Array:
        """J times a vector, which shows on which piece of the prox each entry lies."""
        if self.form.separable:
            return self.form.prox_jacobian(v, self.steps)[1]
        return jax.jvp(
            lambda v: self.form.prox(v, self.steps), (v,), (loops.varying(probe(len(v), v.dtype)),)
        )[1]

    def line_search(self, step: jax.Array) -> Search:
        """The length in (0, 1] that minimises φ along a step, by bisection on its derivative."""
        form, direction = self.form, join(step, self.form.K.apply(step))
        at_zero, at_one, change = tally(
            sums=[self._smooth_gradient(x) * step for x in (self.x, self.x + step)],
            peaks=[self._pieces(self.v + direction) - self._pieces(self.v)],
        )

        def bisect(bracket: jax.Array) -> jax.Array:
            middle = jnp.sqrt(bracket[0] * bracket[1])
            if form.structure.quadratic:
                smooth = at_zero + middle * (at_one - at_zero)
            else:
                smooth = tree.inner(self._smooth_gradient(self.x + middle * step), step)
            falling = smooth + tree.inner(self._multipliers(self.v + middle * direction), direction) < 0
            return jnp.where(jnp.array([True, False]) == falling, middle, bracket)

        # The upper end lies just past the kink that stopped the descent, so the next step sees it.
        length = loops.repeat(bisect, jnp.array([settings.SHORTEST_STEP, 1], form.dtype), BISECTIONS)[1]
        full = (length > NEARLY_FULL_STEP) | form.structure.quadratic
        return Search(length=length, solved=(change < SAME_PIECE) & full)
