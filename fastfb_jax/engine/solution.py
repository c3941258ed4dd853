"""What `solve` returns."""

import enum

import jax

from fastfb_jax.base.struct import PyTree, Struct


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    Attributes:
        SOLVED: The optimality residual was checked, and is within `tol`.
        MAX_ITER: Undecided. The steps ran out, progress ended first, or float32 cannot vouch for the point.
            `explain` tells more.
        INFEASIBLE: No point meets the constraints; `certificate.dual` proves it.
        UNBOUNDED: The problem is feasible, and the objective falls without end along `certificate.x`.
        DIVERGED: The iterates became infinite or NaN.
        INVALID_INPUT: The data hold NaN, or the problem is not convex, or a parameter is out of range.
    """

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    DIVERGED = 4
    INVALID_INPUT = 5


class Certificate(Struct):
    """The checked proof behind a status, scaled to a largest entry of 1. Unused parts are zero.

    Attributes:
        x: For `UNBOUNDED`, a direction that stays feasible and along which the objective falls.
        dual: For `INFEASIBLE`, weights y for the rows such that ⟨y, Ax − b⟩, for every x in the domain of
            f, exceeds ⟨y, u⟩ for every u in the domain of g. It is zero if the bounds alone conflict.
    """

    x: PyTree
    dual: PyTree


class Solution(Struct):
    """The result of `solve`: a pytree of arrays, which `warm_start` accepts.

    Attributes:
        x: The primal solution, shaped like the variable.
        dual: λ of the Lagrangian f + h + ⟨λ, Ax − b⟩, or with `g` a subgradient of it, shaped like Ax. For
            a `QP`, the rows of `A` and then those of `G`. It is empty without such rows.
        objective: The value at `x`, in which sets count as zero; `None` for an `Inclusion`.
        residual: The largest of the relative primal residual, dual residual and gap at the returned point.
            For float32 data that are solved in float64, it also answers for the rounding of `x`.
        iterations: The number of first-order steps, interior-point steps or pivots. Newton steps count only
            after interior-point steps.
        status: A `Status`, as an integer array.
        certificate: A `Certificate`.
        step_ratio: The balance of dual to primal step that the solver had reached, for a warm start.
    """

    x: PyTree
    dual: PyTree
    objective: jax.Array | None
    residual: jax.Array
    iterations: jax.Array
    status: jax.Array
    certificate: Certificate
    step_ratio: jax.Array

    @property
    def success(self) -> jax.Array:
        """Whether `status` is `SOLVED`."""
        return self.status == Status.SOLVED
