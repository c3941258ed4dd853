"""The splitting with everything in its resolvent, which a dual active-set method finds exactly:

    J(y) = argmin h(x) + F(x, Kx − b) + ½ε‖x − y‖²,    in equilibrated units.

Iterating it is the proximal point method, as in DAQP (Arnström, Bemporad and Axehill, 2022). Where h is
plainly strictly convex ε is zero, and the first step is the solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.compat import native
from fastfb_jax.linalg.basis import NONE, Basis, argmax, inverse_root, positions
from fastfb_jax.linalg.cholesky import as_square
from fastfb_jax.linalg.compensated import combination
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.indexing import take
from fastfb_jax.linalg.kkt.reduction import Primal
from fastfb_jax.linalg.products import dot
from fastfb_jax.problems.faults import definiteness_slack
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.pieces import pieces
from fastfb_jax.problems.point import Point, join
from fastfb_jax.problems.scaling import Scaling
from fastfb_jax.splittings import pivots
from fastfb_jax.splittings.base import Split, Splitting
from fastfb_jax.splittings.pivots import ActiveSet, Subproblem

# The first ε, as a share of the curvature. A step then gains six digits, and the first loses as many. It also
# outweighs the rounding of float32 data, which would send x far along a direction that P leaves flat.
REGULARISATION = settings.ByPrecision(1e-6, 1e-3)
# A row that is nearer than this to the span of the active ones depends on them, at first.
ANGLE = settings.ByPrecision(settings.REPEATED_ROWS, 1e-5)
# A factor serves an ε that is up to this many times its least eigenvalue.
SLACK = 100


class Hessian(Struct):
    """In equilibrated units."""

    matrix: jax.Array
    slack: jax.Array | None  # with this on its diagonal it must be definite, unless that is known


class Factor(Struct):
    """That of H + shift·I, with any rows that are known to be active."""

    basis: Basis
    shift: jax.Array  # infinite if H is indefinite
    least: jax.Array  # the least eigenvalue, within a factor of the order

    @classmethod
    def of(cls, H: Hessian, rows: int, wanted: jax.Array, shift: jax.Array) -> "Factor":
        """With the first of `shift`, `wanted`, 10·`wanted`, … that serves ε = `wanted`.

        If the first does not, the slack is tried before the others, as the test of convexity.
        """
        size, zero = len(H.matrix), jnp.zeros_like(wanted)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, count, shift, _, _ = carry
            tests = (count == 1) & (H.slack is not None)
            # `prepare` may keep the slack in float32, where that of a zero P underflows.
            floor = jnp.finfo(shift.dtype).tiny ** 0.75
            diagonal = shift if H.slack is None else jnp.where(tests, H.slack, shift)[:, None] + floor
            root = inverse_root(H.matrix + jnp.where(jnp.eye(size, dtype=bool), diagonal, 0))
            squares = Basis.empty(root, rows).squared_lengths()
            least = jnp.nan_to_num(1 / take(squares, argmax(squares)))
            # No shift mends NaN or an infinity.
            hopeless = (tests & (least == 0)) | ~(shift * jnp.finfo(shift.dtype).eps < wanted)
            again = ~hopeless & (tests | (SLACK * least < wanted))
            shift = jnp.where(
                again & ~tests, jnp.maximum(10 * shift, wanted), jnp.where(hopeless, jnp.inf, shift)
            )
            return *fuse((again, count + 1, shift, least)), root

        start = jnp.asarray(True), jnp.int32(0), shift, zero, H.matrix
        _, _, shift, least, root = native.as_one_function(
            loops.while_loop, lambda carry: carry[0], attempt, start
        )
        return cls(Basis.empty(root, rows), shift, least)

    def serves(self, wanted: jax.Array) -> jax.Array:
        return (SLACK * self.least >= wanted) & (self.shift <= SLACK * wanted)


class Shared(Struct):
    """The work on the matrices alone. Where only one instance has them, its first step makes the factor."""

    hessian: Hessian
    factor: Factor | None


def exact_units(scaling: Scaling) -> jax.Array:
    """Those of (x, u), rounded to powers of two. Scaling by them keeps kinks and slopes to the last bit."""
    return lax.reduce_precision(jnp.sqrt(scaling.steps), 11, 0)


class Resolvent(NamedTuple):
    """An `Evaluation` that also holds the pivots' result."""

    y: jax.Array
    force: None
    z: jax.Array
    found: pivots.Result


class ExactSplit(Split):
    """A point z is x. The pivots start from `active`, which only saves time."""

    problem: Subproblem
    curvature: jax.Array | None  # of F
    units: jax.Array
    active: ActiveSet
    most_pivots: jax.Array

    has_forward = False

    def forward(self, z: PyTree) -> None:
        return None

    def evaluate(self, y: jax.Array, force: None) -> Resolvent:  # type: ignore[override]
        form, problem, (basis, multipliers, kinks) = self.form, self.problem, self.active
        column = form.split(self.units)[0]
        centre = y / column
        if form.dtype == jnp.float64:
            shortfall = kinks - basis.by_slot(problem.image(centre))
        else:
            held, rows = form.split(basis.by_row(kinks))
            shortfall = -basis.by_slot(
                join(centre - held, combination([(problem.K, centre)], [-problem.b, -rows]))
            )
        correction = dot(shortfall, basis.T)
        x = centre + correction
        mu, dual = form.split(self._subgradient(form.image(column * x), multipliers))
        if form.dtype == jnp.float64:
            pull = form.gradient(column * x) + mu + form.K.adjoint(dual)
        else:
            pull = form.structure.compensated(column * x, dual, [], [form.c], form.q, mu)[0]
        residual = column * pull + problem.shift * correction
        found = pivots.solve(problem, x, self.active, residual, self.most_pivots)
        return Resolvent(y, force, column * found.x, found)

    def backward(self, y: jax.Array, force: None) -> jax.Array:
        return self.evaluate(y, force).z

    def _subgradient(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return y / self.units if self.curvature is None else y / self.units + self.curvature * z

    def certify(self, evaluation: Resolvent) -> Point:  # type: ignore[override]
        (basis, y, kinks), scaled = evaluation.found.active, self.problem.pieces
        nearest = jnp.clip(self.problem.image(evaluation.found.x), *scaled.points_with(y))
        z = self.units * basis.by_row(kinks, nearest)
        return self.form.point(z, self._subgradient(z, y))

    def conflict(self, found: pivots.Result, point: Point) -> jax.Array:
        """Multipliers that combine the blocked row, or else the most violated, with the active ones."""
        excess = self.problem.image(found.x) - point.primal / self.units
        row = jnp.where(found.blocked, found.last.row, argmax(excess))
        sign = jnp.where(found.blocked, found.last.sign, jnp.sign(take(excess, row)))
        basis = found.active.basis
        ray = basis.by_row(
            -dot(basis.T, self.problem.row(row)), (positions(len(excess)) == row).astype(sign.dtype)
        )
        return sign * ray / self.units


class ExactResolvent(Splitting):
    """It needs small dense matrices, a quadratic h, and an F that `problems.pieces` can describe."""

    def has_forward(self, form: Form) -> bool:
        return False

    def shared_work(self, structure: Structure, scaling: Scaling, reused: bool) -> Shared:
        """Instances that share the factor also share the pivots of their equalities."""
        units, fixed = exact_units(scaling), Primal(structure.kkt_system()).fixed_part(structure.dtype)
        column, P = units[: len(scaling.columns)], structure.P
        H = Hessian(
            matrix=column[:, None] * (0 if fixed is None else fixed) * column[None],
            slack=None if P is None else column**2 * definiteness_slack(P, structure.resolution),
        )
        if not reused:
            return Shared(H, None)
        wanted = REGULARISATION(structure.dtype) * first_positive(scaling.curvature)
        factor = Factor.of(H, len(units), wanted, jnp.where(scaling.curvature > 0, 0, wanted))
        if structure.K.shape[0]:
            rows = _scaled(structure, units), structure.equality_rows
            factor = factor.replace(basis=native.as_one_function(_with_equalities, factor.basis, *rows))
        return Shared(H, factor)

    def subproblem(self, form: Form, scaling: Scaling, H: jax.Array) -> tuple[Subproblem, jax.Array | None]:
        """And the curvature of F, which its H includes."""
        (given, curvature), units = pieces(form), exact_units(scaling)
        K = _scaled(form.structure, units)
        if curvature is not None:
            on_x, on_rows = form.split(curvature * units**2)
            H += as_square(on_x) + (dot(K.T * on_rows[None], K) if form.outlines()[1].curved else 0)
        shift, angle = jnp.zeros((), form.dtype), jnp.asarray(ANGLE(form.dtype), form.dtype)
        scaled, weights, b = fuse(
            (given.in_units(units), units * lax.rsqrt(scaling.steps), form.b / form.split(units)[1])
        )
        return Subproblem(H, shift, K, b, scaled, weights, angle), curvature


def _scaled(structure: Structure, units: jax.Array) -> jax.Array:
    size = structure.K.shape[1]
    return (1 / units[size:])[:, None] * structure.K.dense() * units[None, :size]


def _with_equalities(basis: Basis, K: jax.Array, equal: jax.Array) -> Basis:
    def enter(carry: tuple[Basis, jax.Array]) -> tuple[Basis, jax.Array]:
        basis, waiting = carry
        row, k = argmax(waiting), basis.free_slot()
        direction, entry = basis.direction(take(K, row)), row + len(basis.rows)
        # Only the plainly independent. An instance's own pivots take care of the rest.
        adds = pivots.is_independent(direction, jnp.asarray(settings.NEARLY_REPEATED_ROWS, K.dtype))
        zeros = jnp.zeros_like(direction.move)
        update = basis.entering(direction, k)
        update = loops.select(adds, update, type(update)(zeros, zeros, take(basis.T, k)))
        basis = Basis(
            basis.updated(update, direction.move, k),
            jnp.where(adds & (positions(len(basis.rows)) == k), entry, basis.rows),
            jnp.where(positions(len(basis.slots)) == entry, jnp.where(adds, k, NONE), basis.slots),
        )
        return basis, jnp.where(positions(len(K)) == row, 0, waiting)

    return loops.while_loop(lambda carry: jnp.any(carry[1] > 0), enter, (basis, equal.astype(K.dtype)))[0]
