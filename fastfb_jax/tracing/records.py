"""What `trace` records after a step."""

import jax

from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.linalg import tree
from fastfb_jax.methods.base import State
from fastfb_jax.splittings.base import Split


class Snapshot(Struct):
    """One step of a trace, as a `record` function sees it.

    Attributes:
        split: The split that the method runs on.
        state: The method's state after the step.
        previous: Its state before the step.
    """

    split: Split
    state: State
    previous: State

    @property
    def k(self) -> jax.Array:
        """The number of steps taken."""
        return self.state.k

    @property
    def x(self) -> PyTree:
        """x_k, or z_k for an inclusion."""
        return self.split.primal(self.state.z)

    @property
    def dual(self) -> PyTree:
        """λ_k."""
        return self.split.dual(self.state.z)

    @property
    def certificate(self) -> PyTree:
        """ξ_k ∈ M(z_k) for an inclusion, and w_k ∈ ∂f(x_k) + Aᵀλ_k otherwise.

        For a method that relaxes or averages, it belongs to the resolvent's result, `state.last.z`.
        """
        return self.split.form.f.layout.unflatten(_certificate(self))


def _certificate(snapshot: Snapshot) -> jax.Array:
    split, last = snapshot.split, snapshot.state.last
    return split.certify(last).mu + split.images(last.z)[1]


def standard_records(snapshot: Snapshot) -> dict[str, jax.Array]:
    split, z, last = snapshot.split, snapshot.state.z, snapshot.state.last
    form = split.form
    (x, dual), (x_before, dual_before) = split.coordinates(z), split.coordinates(snapshot.previous.z)
    u = split.certify(last).u
    stationarity = _certificate(snapshot) + form.gradient(split.coordinates(last.z)[0])
    records = {
        "step": snapshot.k,
        "velocity": tree.norm(x - x_before),
        "dual_velocity": tree.norm(dual - dual_before),
        "tangent_residual": tree.norm((stationarity, split.images(last.z)[0] - form.b - u)),
        "fixed_point_residual": split.distance(z, split.backward(z, split.forward(z))),
    }
    constraint = split.images(z)[0] - form.b
    nearest = form.nearest_feasible(constraint)
    records["feasibility"] = tree.norm(constraint - nearest)
    if form.has_objective:
        records["objective"] = form.reported(form.objective(x, nearest))
    return records
