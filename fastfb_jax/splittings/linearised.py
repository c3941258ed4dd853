"""The matrix-free splitting that `solve` uses for a quadratic h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.spectrum import QUICK, typical_square
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.form import Form, Structure, conjugate_prox
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import Scaling
from fastfb_jax.splittings import base
from fastfb_jax.splittings.base import Evaluation, Setup, Split, Splitting, Steps

# One dual scale serves all rows of B, and gives it this `typical_square`: half that of an equilibrated K.
MISFIT_SQUARE = 1.25
# An image settles before its dual does, so the best primal weight rises throughout a solve. It is
# aimed this far beyond what the last epoch showed.
WEIGHT_LEAD = 2


class Lifted(NamedTuple):
    x: PyTree  # these two in `_planes`
    dual: PyTree
    misfit: jax.Array | None  # the dual variable of ½‖Bx − c‖², unless B is diagonal


def _is_interleaved(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and 0 < shape[-1] <= settings.SHORT_AXIS


def _planes(layout: Layout, vector: jax.Array) -> list[PyTree]:
    """In its own shapes, with an image's channels apart, so that the kernels of a step run along its rows."""
    leaves = layout.real.treedef.flatten_up_to(layout.real.unflatten(vector))
    return [jnp.moveaxis(leaf, -1, 0) if _is_interleaved(leaf.shape) else leaf for leaf in leaves]


def _flat(layout: Layout, planes: list[PyTree]) -> jax.Array:
    pairs = zip(planes, layout.real.shapes, strict=True)
    leaves = (jnp.moveaxis(leaf, 0, -1) if _is_interleaved(shape) else leaf for leaf, shape in pairs)
    return layout.real.flatten(layout.real.treedef.unflatten(leaves))


class LinearisedSplit(Split):
    """The primal-dual splitting with all of a quadratic h inside M, so that there is no forward part.

    Least squares joins K as extra rows. P is subtracted from the metric, which turns its resolvent into
    a gradient at y. A diagonal P or BᵀB is subtracted entry by entry, which makes that its exact resolvent.
    """

    tau: jax.Array
    sigma: jax.Array
    misfit_step: jax.Array

    has_forward = False

    def forward(self, z: Lifted) -> None:
        return None

    def _resolvent(self, y: Lifted) -> tuple[Lifted, jax.Array, jax.Array]:
        """`base.primal_dual_step`, with the dual's arithmetic in its planes. μ and u come with it."""
        form, image, (before, dual) = self.form, self.form.g.layout, self.coordinates(y)
        gradient = form.gradient(before, y.misfit) + form.K.adjoint(dual)
        x, mu = form.primal_prox(before - self.tau * gradient, self.tau)
        reflected, misfit = 2 * x - before, y.misfit
        sigma, Kx, b = (
            _planes(image, jnp.broadcast_to(v, dual.shape))
            for v in (self.sigma, form.K.apply(reflected), form.b)
        )
        v = jax.tree.map(lambda dual, sigma, Kx, b: dual + sigma * (Kx - b), y.dual, sigma, Kx, b)
        u = form.g.prox(
            _flat(image, jax.tree.map(lambda v, sigma: v * (1 / sigma), v, sigma)), 1 / self.sigma
        )
        if misfit is not None:
            misfit = (misfit + self.misfit_step * form.misfit(reflected)) / (1 + self.misfit_step)
        dual = jax.tree.map(conjugate_prox, v, sigma, _planes(image, u))
        return Lifted(_planes(form.f.layout, x), dual, misfit), mu, u

    def backward(self, y: Lifted, force: None) -> Lifted:
        return self._resolvent(y)[0]

    def coordinates(self, z: Lifted) -> tuple[jax.Array, jax.Array]:
        return _flat(self.form.f.layout, z.x), _flat(self.form.g.layout, z.dual)

    def lift(self, point: Point) -> Lifted:
        misfit = None if self.form.structure.B.scales_entries else self.form.misfit(point.x)
        return Lifted(_planes(self.form.f.layout, point.x), _planes(self.form.g.layout, point.dual), misfit)

    def certify(self, evaluation: Evaluation) -> Point:
        z, mu, u = self._resolvent(evaluation.y)
        x, dual = self.coordinates(z)
        return Point.of(x, mu, u, dual)


class Linearised(Splitting):
    """What `PrimalDual` becomes in `solve` when h is quadratic."""

    def has_forward(self, form: Form) -> bool:
        return False

    def setup(self, structure: Structure, scaling: Scaling, reused: bool) -> Setup:
        none = operators.empty(len(scaling.columns), structure.dtype)
        B = none if structure.B.scales_entries else structure.B
        misfit_scale = MISFIT_SQUARE / typical_square(B, jnp.sqrt(scaling.columns))
        rows = jnp.concatenate([scaling.rows, jnp.full(B.shape[0], misfit_scale)])
        P = None if structure.P and structure.P.scales_entries else structure.P
        stacked = structure.replace(K=operators.join([structure.K, B]), P=P, B=none)
        norm = base.scaled_norm(stacked, scaling._replace(rows=rows), QUICK)
        return Setup(scaling, norm, base.scaled_curvature(stacked, scaling, QUICK), misfit_scale)

    def bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        assert setup.norm is not None
        norm, (columns, rows, _) = nonzero(setup.norm.upper), setup.scaling
        if form.structure.is_uniform:
            # A step then reads no vector of steps.
            columns, rows = jnp.min(columns), jnp.min(rows) if rows.size else rows
        tau = columns * base.safe_step(steps.primal_weight * norm + steps.lipschitz)
        sigma = steps.primal_weight / norm
        for matrix, power in ((form.structure.P, 1), (form.structure.B, 2)):
            if matrix and matrix.scales_entries:
                tau = tau / (1 + tau * matrix.row_sums(form.dtype) ** power)
                tau = tau if form.f.separable else jnp.min(tau)
        return LinearisedSplit(form, tau, sigma * rows, sigma * setup.extra)

    def movement(self, form: Form, setup: Setup, change: Point) -> tuple[jax.Array, jax.Array]:
        primal, dual = super().movement(form, setup, change)
        if form.c.size and not form.structure.B.scales_entries:
            dual += jnp.sum(form.structure.B.apply(change.x) ** 2) / setup.extra
        return primal, dual * WEIGHT_LEAD**2 if form.restores_image else dual
