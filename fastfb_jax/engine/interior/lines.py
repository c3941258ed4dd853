"""The linear system of a step.

Each entry of (x, u) and its multiplier lie on a line α·Δw − β·Δz = γ. These join the linearised condition
∇h + Eᵀw = 0 in one KKT system. Proximal terms around the iterate, which leave the solution alone, keep its
weights finite (Friedlander and Orban, 2012):

    W = b/a,    a = α + δ·β,    b = β + ρ·α,    ρ = ε/t,    δ = ε·t.

Its unknown v holds Δx and Δλ, in the frames of their blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.newton.phase import Shared
from fastfb_jax.engine.state import SolverData
from fastfb_jax.linalg import krylov, tree
from fastfb_jax.linalg.frames import Frame
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Rotation, Rotations
from fastfb_jax.problems.point import Point, join

# So many Krylov steps, with this memory, bring the error below this share of what μ moves the residuals by.
KRYLOV_STEPS, KRYLOV_MEMORY, KRYLOV_ACCURACY = 12, 4, 1e-6


class Lines(NamedTuple):
    frames: tuple[Frame, ...]
    alpha: jax.Array
    beta: jax.Array
    gamma: jax.Array


class Proximal(NamedTuple):
    """The steps t, and the ε of the proximal terms."""

    steps: jax.Array
    epsilon: jax.Array
    of_rows: jax.Array  # in their δ


class System:
    """Factorised, for z over the `factors` and w times them. `force` is the residual of ∇h + Eᵀw = 0."""

    def __init__(
        self,
        data: SolverData,
        shared: Shared,
        point: Point,
        force: jax.Array,
        lines: Lines,
        proximal: Proximal,
        factors: jax.Array | None,
    ) -> None:
        form, t = data.form, proximal.steps if factors is None else proximal.steps / factors**2
        self._form, self._point, self._factors, self._t = form, point, factors, t
        self._is_x, (x, u) = jnp.arange(len(t)) < point.size, form.rotations()
        frames, count = lines.frames, len(x.partition.stacks)
        self._Q = Rotations(Rotation(frames[:count], x.partition), Rotation(frames[count:], u.partition))
        scaled, alpha, beta = self._Q.scaled(factors), lines.alpha, lines.beta
        rho, delta = proximal.epsilon / t, jnp.where(self._is_x, proximal.epsilon, proximal.of_rows) * t
        a = alpha + delta * beta
        b = beta + rho * alpha
        force = jnp.pad(scaled.x.into(force), (0, len(point.u)))
        self._alpha, self._beta, self._rho, self._delta, self._a, self._b, weights, self.force = fuse(
            (alpha, beta, rho, delta, a, b, b / a, force)
        )
        self._kkt, self._solver = shared.at(data, point.x, scaled)
        self._weights = Weights(*form.split(weights))
        self._factor = self._solver.factor(self._kkt, self._weights)
        # The squared units of a residual.
        self.units = jnp.where(self._is_x, t, 1 / t)

    def rhs(self, share: jax.Array, gamma: jax.Array) -> jax.Array:
        return -share * self.force - gamma / jnp.where(self._is_x, self._a, self._b)

    def product(self, v: jax.Array) -> jax.Array:
        return join(*self._kkt.product(self._weights, *self._form.split(v)))

    def solve(self, rhs: jax.Array) -> jax.Array:
        return join(*self._solver.solve(self._kkt, self._weights, self._factor, *self._form.split(rhs)))

    def solve_by_krylov(self, rhs: jax.Array, mu: jax.Array) -> jax.Array:
        """Where rounding leaves the factor only a preconditioner."""
        units, roots, point = jnp.sqrt(self.units), jnp.sqrt(self._t), self._point
        (largest,) = tally(peaks=[join(point.primal / roots, point.multipliers * roots)])
        enough = jnp.fmax(KRYLOV_ACCURACY * mu / largest, jnp.finfo(mu.dtype).eps * largest)
        end = krylov.gcr_steps(
            lambda v: units * self.product(units * v),
            lambda r: self.solve(r / units) / units,
            units * rhs,
            jnp.minimum(enough, KRYLOV_ACCURACY * tree.norm(units * rhs)),
            KRYLOV_STEPS,
            KRYLOV_MEMORY,
        )
        return units * end.solution[: len(rhs)]

    def changes(self, v: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The Δz and Δw that meet the linear equations."""
        a, b = self._a, self._b
        return jnp.where(self._is_x, v, (a * v - gamma) / b), jnp.where(self._is_x, (b * v + gamma) / a, v)

    def on_lines(self, v: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Those that lie on the lines. Where one is steep, only Δw resolves the step."""
        alpha, beta, (dz, dw) = self._alpha, self._beta, self.changes(v, gamma)
        dz, dw, steep = dz - self._delta * dw, dw - self._rho * dz, beta * self._t > alpha
        dz_from_w, dw_from_z = (alpha * dw - gamma) / beta, (beta * dz + gamma) / alpha
        return jnp.where(steep, dz_from_w, dz), jnp.where(steep, dw, dw_from_z)

    def proximal_terms(self, v: jax.Array, gamma: jax.Array) -> jax.Array:
        """What γ must gain to make up for them."""
        dz, dw = self.changes(v, gamma)
        return self._beta * self._delta * dw - self._alpha * self._rho * dz

    def in_users_terms(self, v: jax.Array, dw: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Δx and Δw."""
        dx, dw = self._Q.scaled(self._factors).x.back(self._form.split(v)[0]), self._Q.back(dw)
        return dx, dw if self._factors is None else dw / self._factors
