"""One predictor-corrector step (Mehrotra, 1992). `barriers` has the equations of the atoms.

Their lines α·Δw − β·Δz = γ join the linearised condition ∇h + Eᵀw = 0 in one KKT system. Proximal terms
around the iterate, which leave the solution alone, keep its weights finite (Friedlander and Orban, 2012):

    W = (β + ρ·α)/(α + δ·β),    ρ = ε/t,    δ = ε·t.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.interior.barriers import Barrier, Linearised, Pair
from fastfb_jax.engine.newton.phase import Shared
from fastfb_jax.engine.state import SolverData
from fastfb_jax.functions.atoms import Kind, merged
from fastfb_jax.linalg import krylov, tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.indexing import paste
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Rotation, Rotations
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join


class StepRule(NamedTuple):
    accuracy: float  # of a linear solve, as a share of what the barrier itself moves the residuals by
    predictor_solves: int
    least_centring: float  # σ
    directions: int  # the predictor and its correctors
    to_boundary: float  # the share of the way that a short step goes


# The share of the way to the boundary that a long step goes.
TO_BOUNDARY = 0.995
# Solves with one factor for a direction, and the earlier ones that each is made orthogonal to.
INTERIOR_SOLVES = 12
INTERIOR_MEMORY = 4
# Mehrotra's rule. Off the central path, a curved cone's iterates are √μ from the solution, and on it only μ.
POLYHEDRAL_STEPS = StepRule(1e-2, 1, 0.0, 2, TO_BOUNDARY)
SECOND_ORDER_STEPS = StepRule(1e-2, 1, 0.1, 3, 0.9)
SEMIDEFINITE_STEPS = StepRule(1e-4, INTERIOR_SOLVES, 0.1, 8, 0.9)


class Iterate(NamedTuple):
    point: Point  # with u = Kx − b, and multipliers that are no subgradients
    pairs: list[Pair]


class Direction(NamedTuple):
    x: jax.Array
    multipliers: jax.Array
    slacks: list[jax.Array]
    scaled: list[Pair]
    reach: jax.Array  # the longest step that stays in the cones
    error: jax.Array  # what the linear solve left of its right-hand side
    solves: jax.Array


class Step(NamedTuple):
    iterate: Iterate
    length: jax.Array
    gap: jax.Array  # Σ sᵀy, before the step
    sound: jax.Array
    solves: jax.Array  # with the factor, for the last direction


def barriers(form: Form, point: Point, steps: jax.Array) -> list[Barrier]:
    atoms = [*form.f.atoms(form.dtype), *(atom.moved(point.size) for atom in form.g.atoms(form.dtype))]
    # Only single entries are merged across f and g, whose rotations are apart.
    single = merged([atom for atom in atoms if atom.entries.shape[1] == 1], form.dtype)
    atoms = single + [atom for atom in atoms if atom.entries.shape[1] > 1]
    return [Barrier(atom, point.primal, point.multipliers, steps) for atom in atoms]


def _rotations(form: Form, atoms: list[Linearised]) -> Rotations:
    frames, (x, u) = tuple(atom.frame for atom in atoms if atom.frame is not None), form.rotations()
    count = len(x.partition.stacks)
    return Rotations(Rotation(frames[:count], x.partition), Rotation(frames[count:], u.partition))


def _rule(form: Form) -> StepRule:
    if any(outline.of_kind(Kind.SEMIDEFINITE) for outline in form.outlines()):
        return SEMIDEFINITE_STEPS
    return POLYHEDRAL_STEPS if form.separable else SECOND_ORDER_STEPS


def step(
    data: SolverData,
    shared: Shared,
    iterate: Iterate,
    steps: jax.Array,
    regularisation: jax.Array,
    affine: jax.Array,
) -> Step:
    """If `affine`, the predictor is taken in full, and the pairs leave their cones."""
    form, point = data.form, iterate.point
    rule = _rule(form)
    atoms = list(map(Linearised, barriers(form, point, steps), iterate.pairs))
    indices, Q = [atom.barrier.atom.entries for atom in atoms], _rotations(form, atoms)
    alpha, beta = (paste([getattr(atom, name) for atom in atoms], indices) for name in ("alpha", "beta"))
    rho, delta = regularisation / steps, regularisation * steps
    alpha, beta = fuse((alpha + delta * beta, beta + rho * alpha))
    weights, is_x = Weights(*form.split(beta / alpha)), jnp.arange(len(steps)) < point.size
    kkt, solver = shared.at(data, point.x, Q)
    factor = solver.factor(kkt, weights)
    gradient = jnp.pad(
        Q.x.into(form.gradient(point.x) + point.mu + form.K.adjoint(point.dual)), (0, len(point.u))
    )
    gap, degree = _sums(atoms, [a.cone.point**2 for a in atoms], [a.barrier.identity for a in atoms])
    mu = gap / jnp.maximum(degree, 1)
    # Residuals in these units are comparable with √μ.
    units = jnp.where(is_x, jnp.sqrt(steps), 1 / jnp.sqrt(steps))

    def solved(rhs: jax.Array, most: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The factor is only a preconditioner, because rounding spoils it as the weights grow apart."""
        size = tree.norm(units * rhs)
        end = krylov.gcr_steps(
            lambda v: units * join(*kkt.product(weights, *form.split(units * v))),
            lambda v: join(*solver.solve(kkt, weights, factor, *form.split(v / units))) / units,
            units * rhs,
            jnp.minimum(enough, rule.accuracy * size),
            most,
            INTERIOR_MEMORY,
        )
        return units * end.solution[: len(rhs)], end.size / nonzero(size), end.steps

    (largest,) = tally(peaks=[join(point.primal / jnp.sqrt(steps), point.multipliers * jnp.sqrt(steps))])
    enough = jnp.maximum(rule.accuracy * mu / largest, jnp.finfo(form.dtype).eps * largest)

    def direction(targets: list[jax.Array], most: jax.Array) -> Direction:
        gammas = [atom.gamma(target) for atom, target in zip(atoms, targets, strict=True)]
        gamma = paste(gammas, indices)
        v, error, solves = solved(-gradient - gamma / jnp.where(is_x, alpha, beta), most)
        dz, dw = (
            jnp.where(is_x, v, (alpha * v - gamma) / beta),
            jnp.where(is_x, (beta * v + gamma) / alpha, v),
        )
        dz, dw = fuse((dz - delta * dw, dw - rho * dz))
        changes = [
            atom.changes(target, gamma, atom.barrier.atom.of(dz), atom.barrier.atom.of(dw))
            for atom, target, gamma in zip(atoms, targets, gammas, strict=True)
        ]
        slacks, scaled = map(list, zip(*changes, strict=True))
        inverses = [
            jnp.maximum(*map(a.cone.inverse_reach, pair)) for a, pair in zip(atoms, scaled, strict=True)
        ]
        reach = 1 / jnp.max(jnp.stack(tally(peaks=[jnp.maximum(v, 0) for v in inverses])))
        return Direction(Q.x.back(form.split(v)[0]), Q.back(dw), slacks, scaled, reach, error, solves)

    def correct(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """The predictor, and then correctors, each with the second-order term of the direction before it."""
        _, count, centre, last = carry
        (second_order,) = _sums(atoms, [pair.s * pair.y for pair in last.scaled])
        length = jnp.minimum(last.reach, 1)
        left = jnp.clip(1 - length + length**2 * second_order / nonzero(gap), 0, 1)
        centre = jnp.where(count == 1, jnp.maximum(left**3, rule.least_centring) * mu, centre)
        corrects = (count > 0) & ~affine
        targets = [
            jnp.where(
                corrects, atom.cone.divide(centre * atom.barrier.identity - atom.cone.product(*pair)), 0
            )
            for atom, pair in zip(atoms, last.scaled, strict=True)
        ]
        found = direction(targets, jnp.where(count > 0, INTERIOR_SOLVES, rule.predictor_solves))
        gains = (count < 2) | (jnp.minimum(found.reach, 1) >= length)
        found = loops.select(gains, found, last) if rule.directions > 2 else found
        return gains & (count + 1 < rule.directions), count + 1, centre, found

    blank = loops.zeros_like_result(lambda: direction([atom.cone.point for atom in atoms], jnp.int32(1)))
    start = jnp.asarray(True), jnp.int32(0), jnp.zeros_like(mu), blank
    found: Direction = loops.while_loop(lambda carry: carry[0], correct, start)[3]
    share = rule.to_boundary + (TO_BOUNDARY - rule.to_boundary) * jnp.minimum(found.reach, 1)
    length = jnp.where(affine, 1, jnp.minimum(share * found.reach, 1))
    sound = (found.error < 1) & (length > 0)
    pairs = [
        Pair(pair.s + length * ds, pair.y + length * atom.cone.unscale(scaled.y))
        for atom, pair, ds, scaled in zip(atoms, iterate.pairs, found.slacks, found.scaled, strict=True)
    ]
    moved = form.point(form.image(point.x + length * found.x), point.multipliers + length * found.multipliers)
    return Step(loops.select(sound, Iterate(moved, pairs), iterate), length, gap, sound, found.solves)


def _sums(atoms: list[Linearised], *terms: list[jax.Array]) -> list[jax.Array]:
    """The sum of each list, over the cones that count."""
    sums = tally(sums=[a.barrier.masked(v) for parts in terms for a, v in zip(atoms, parts, strict=True)])
    return [
        sum(sums[start + 1 : start + len(atoms)], sums[start]) for start in range(0, len(sums), len(atoms))
    ]
