"""One predictor-corrector step (Mehrotra, 1992) on the homogeneous embedding (Andersen and Ye, 1999).

The iterate is kept divided by the embedding's τ. With θ = Δτ/τ, a direction then solves the ordinary
equations of `barriers`, with η + θ for η and m − 2θ·λ for m. So it is D + θ·T, for two solves with one
factor. If r holds the linear residuals, and κ/τ is kept at μ, the embedding's last row becomes

    θ·(Σ sᵀy + μ) = ⟨D + θ·T, r⟩,

and a step of length α moves the iterate by α/(1 + α·θ) of the direction. It can so grow to any size, and
does without end where there is no solution.

Given the lines of a prox's Jacobian instead of the barriers', the same solves make a semismooth Newton step.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.interior.barriers import Linearised, barriers
from fastfb_jax.engine.interior.cones import Pair
from fastfb_jax.engine.interior.lines import Lines, Proximal, System
from fastfb_jax.engine.newton.phase import Shared
from fastfb_jax.engine.state import SolverData
from fastfb_jax.functions.atoms import MATRIX_KINDS
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.indexing import paste
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point


class StepRule(NamedTuple):
    to_boundary: tuple[float, float]  # the share of the way that a short step goes, and a long one
    solves: int  # for T, the predictor and its correctors
    least_centring: float  # σ, once Newton steps have failed
    krylov: bool


# Off the central path, a curved cone's iterates are √μ from the solution, and on it only μ.
POLYHEDRAL_STEPS = StepRule((0.995, 0.995), 3, 0.0, False)
CURVED_STEPS = StepRule((0.9, 0.99), 3, 0.1, False)
SEMIDEFINITE_STEPS = StepRule((0.9, 0.99), 5, 0.1, True)
# After a predictor that is shorter than this, its second-order term counts in proportion.
SHORT_STEP = 0.25


class Step(NamedTuple):
    dx: jax.Array
    dw: jax.Array
    pairs: list[Pair]
    mu: jax.Array  # before the step
    last_gap: jax.Array  # Σ sᵀy before it
    gap: jax.Array  # and after, as far as the step predicts
    rounding: jax.Array  # the ε at which the proximal terms would be as large as the error of a solve
    sound: jax.Array


class _Sums(NamedTuple):
    gap: jax.Array
    excess: jax.Array  # of that over the weights of logarithms
    mu: jax.Array
    square: jax.Array  # of the scaled residuals of the slacks
    against: jax.Array  # their product with what the affine direction takes off λ


class _Work(NamedTuple):
    """What the solves of a step share."""

    rule: StepRule
    atoms: list[Linearised]
    system: System
    sums: _Sums
    pairing: tuple[jax.Array, jax.Array]  # the terms of ⟨direction, r⟩ in Δz and Δw
    newton: jax.Array
    newton_gamma: jax.Array
    least_sigma: jax.Array


class _Direction(NamedTuple):
    solves: jax.Array  # so far
    v: jax.Array  # before θ·T is added
    gamma: jax.Array
    rhs: jax.Array
    errors: tuple[jax.Array, jax.Array]  # of the solve before it, squared: over its right side, and its v
    tangent: tuple[jax.Array, jax.Array, jax.Array]  # T's v and γ, and its product with the residuals
    sigma: jax.Array
    theta: jax.Array
    reach: jax.Array  # the longest step that stays in the cones
    slacks: list[jax.Array]
    scaled: list[Pair]  # the changes in the embedding

    @classmethod
    def blank(cls, work: _Work, pairs: list[Pair]) -> "_Direction":
        zero, zeros = jnp.zeros_like(work.sums.mu), jnp.zeros_like(work.newton_gamma)
        slacks = [jnp.zeros_like(pair.s) for pair in pairs]
        vectors, scalars = (zeros, zeros, zeros), (zero, zero, zero)
        scaled = list(map(Pair, slacks, slacks))
        return cls(jnp.int32(0), *vectors, (zero, zero), (zeros, zeros, zero), *scalars, slacks, scaled)

    def with_tangent(self) -> tuple[jax.Array, jax.Array]:
        return self.v + self.theta * self.tangent[0], self.gamma + self.theta * self.tangent[1]


def _rule(form: Form) -> StepRule:
    if form.separable:
        return POLYHEDRAL_STEPS
    return SEMIDEFINITE_STEPS if any(o.of_kind(*MATRIX_KINDS) for o in form.outlines()) else CURVED_STEPS


def _pasted(atoms: list[Linearised], parts: Iterable[jax.Array]) -> jax.Array:
    return paste(list(parts), [atom.barrier.atom.entries for atom in atoms])


def _sums(atoms: list[Linearised]) -> _Sums:
    def terms(atom: Linearised) -> list[jax.Array]:
        point, residual = atom.cone.point, atom.residual
        excess, degree = jnp.maximum(point * atom.excess, 0), atom.barrier.centre**2
        return list(map(atom.barrier.masked, (point**2, excess, degree, residual**2, residual * atom.excess)))

    found = tally(sums=[term for atom in atoms for term in terms(atom)])
    gap, excess, degree, square, against = (functools.reduce(jnp.add, found[k::5]) for k in range(5))
    return fuse(_Sums(gap, excess, excess / jnp.maximum(degree, 1), square, against))


def step(
    data: SolverData,
    shared: Shared,
    point: Point,
    force: jax.Array,
    pairs: list[Pair],
    proximal: Proximal,
    lines: Lines,
    newton: jax.Array,
    attempted: jax.Array,
) -> Step:
    """`force` is the residual of ∇h + Eᵀw = 0. If `newton`, the lines replace those of the barriers."""
    form, rule, factors = data.form, _rule(data.form), data.form.factors(proximal.steps)
    atoms = [Linearised(b, pair, factors) for b, pair in zip(barriers(form, point), pairs, strict=True)]
    own = lines._replace(
        frames=tuple(atom.frame for atom in atoms if atom.frame is not None),
        alpha=_pasted(atoms, (atom.alpha for atom in atoms)),
        beta=_pasted(atoms, (atom.beta for atom in atoms)),
    )
    system = System(data, shared, point, force, loops.select(newton, lines, own), proximal, factors)
    by_z, by_w = fuse([_pasted(atoms, (atom.pairing[k] for atom in atoms)) for k in range(2)])
    sums, least_sigma = _sums(atoms), attempted.astype(form.dtype) * rule.least_centring
    work = _Work(rule, atoms, system, sums, (by_z, by_w), newton, lines.gamma, least_sigma)
    end = loops.repeat(functools.partial(_direction, work), _Direction.blank(work, pairs), rule.solves)

    (short, long), (error, noise) = rule.to_boundary, end.errors
    share = short + (long - short) * jnp.minimum(end.reach, 1)
    length = jnp.where(newton, 1, jnp.minimum(share * end.reach, 1))
    sound = jnp.isfinite(noise) & (newton | (~(error > 1) & (length > 0) & jnp.isfinite(end.theta)))
    tau = 1 + length * end.theta
    gap = sums.excess * (1 - length * (1 - end.sigma)) / tau**2
    moved, gap, rounding, sound = fuse((length / tau, gap, jnp.sqrt(noise), sound))
    v, gamma = end.with_tangent()
    dx, dw = system.in_users_terms(
        v, jnp.where(newton, system.changes(v, gamma)[1], system.on_lines(v, gamma)[1])
    )
    pairs = []
    for atom, ds, scaled in zip(atoms, end.slacks, end.scaled, strict=True):
        dy = atom.barrier.masked(atom.cone.unscale(scaled.y) - end.theta * atom.pair.y)
        pairs.append(Pair(atom.pair.s + moved * ds, atom.pair.y + moved * dy))
    return Step(moved * dx, moved * dw, pairs, sums.mu, sums.excess, gap, rounding, sound)


def _direction(work: _Work, last: _Direction) -> _Direction:
    """T, the predictor and the correctors in turn. Each solve also refines the one before it."""
    rule, atoms, system, sums, (by_z, by_w), newton, newton_gamma, least_sigma = work
    first, corrects, trust = last.solves == 0, last.solves > 1, jnp.minimum(last.reach / SHORT_STEP, 1)
    share, multiple = jnp.where(corrects, 1 - last.sigma, 1), jnp.where(first, 2, 1)
    targets = [
        jnp.where(corrects, atom.target(last.sigma * sums.mu, Pair(trust * pair.s, pair.y)), 0)
        for atom, pair in zip(atoms, last.scaled, strict=True)
    ]
    moves = [target - multiple * atom.excess for atom, target in zip(atoms, targets, strict=True)]
    gamma = _pasted(atoms, (atom.gamma(share, move) for atom, move in zip(atoms, moves, strict=True)))
    gamma = jnp.where(newton, newton_gamma + system.proximal_terms(last.v, last.gamma), gamma)
    rhs, image = system.rhs(jnp.where(newton, 1, share), gamma), system.product(last.v)
    gamma, rhs, left, unmet = fuse((gamma, rhs, rhs - image, last.rhs - image))
    v = last.v + (system.solve_by_krylov(left, sums.mu) if rule.krylov else system.solve(left))

    (dz, dw), units = system.on_lines(v, gamma), system.units
    paired, unmet, size, length, *aimed = tally(
        sums=[
            v * system.force + dz * by_z + dw * by_w,
            *(units * unmet**2, units * last.rhs**2, last.v**2 / units),
            *(atom.residual * target for atom, target in zip(atoms, targets, strict=True)),
        ]
    )
    paired += sum(aimed) - multiple * sums.against - share * sums.square
    # Without rounding, the denominator is at least μ.
    theta = paired / jnp.maximum(sums.gap + sums.mu - last.tangent[2], sums.mu)
    theta = jnp.where(first | newton | ~(sums.mu > 0), 0, theta)
    theta, paired, errors = fuse((theta, paired, (unmet / size, unmet / nonzero(length))))
    found = last._replace(solves=last.solves + 1, v=v, gamma=gamma, rhs=rhs, errors=errors, theta=theta)
    found = _in_cones(work, found, share, moves)
    sigma = jnp.maximum((1 - jnp.minimum(found.reach, 1)) ** 3, least_sigma)
    found = found._replace(
        tangent=loops.select(first, (v, gamma, paired), last.tangent),
        sigma=jnp.where(corrects, last.sigma, sigma),
    )
    if rule.solves > 3:
        longer = jnp.minimum(found.reach, 1) >= jnp.minimum(last.reach, 1)
        found = loops.select((last.solves < 3) | newton | longer, found, last)
    return fuse(found, scalars_only=True)


def _in_cones(work: _Work, found: _Direction, share: jax.Array, moves: list[jax.Array]) -> _Direction:
    """With the changes of s and y, and how far they can go."""
    theta, (dz, dw) = found.theta, fuse(work.system.on_lines(*found.with_tangent()))
    slacks, scaled, inverses = [atom.slack_change(share + theta, dz, dw) for atom in work.atoms], [], []
    for atom, move, slack in zip(work.atoms, moves, slacks, strict=True):
        ds, own = atom.cone.scale(slack), theta * atom.cone.point
        scaled.append(Pair(*map(atom.barrier.masked, (ds + own, move - 2 * theta * atom.excess - ds + own))))
        inverses.append(jnp.maximum(atom.cone.inverse_reach(scaled[-1]), 0))
    reach = 1 / jnp.max(jnp.stack([*tally(peaks=inverses), -theta]))
    return found._replace(reach=reach, slacks=slacks, scaled=scaled)
