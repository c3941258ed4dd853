"""The Douglas-Rachford method."""

from fastfb_jax.base.struct import Scalar
from fastfb_jax.methods import common
from fastfb_jax.methods.krasnoselskii_mann import KrasnoselskiiMann
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.admm import ADMM
from fastfb_jax.splittings.base import Splitting


class DouglasRachford(KrasnoselskiiMann):
    """The Douglas-Rachford method of Lions and Mercier (1979): `KrasnoselskiiMann` on `ADMM`.

        x_k     = prox_γf(z_k)
        z_{k+1} = z_k + ρ·(prox_γh(2·x_k − z_k) − x_k)

    The step is `ADMM(penalty=1/γ)`, and has no bound. With a matrix A, g joins f and the linear map joins
    h. For an `Inclusion` without a forward part, this is the proximal point method.

    Args:
        relaxation: ρ in (0, 2).

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.DouglasRachford(), num_steps=100).x.round(4) + 0)
        [2. 0.]
    """

    def __init__(self, *, relaxation: Scalar = 1.0) -> None:
        super().__init__(relaxation=relaxation)

    def _splitting(self, form: Form) -> Splitting | None:
        return ADMM() if form.structure.quadratic and form.has_objective else None

    def _check(self, form: Form, splitting: Splitting) -> None:
        if not form.structure.quadratic:
            raise common.refusal(
                self,
                "it needs the resolvent of the smooth or forward part, which is known only for "
                "LeastSquares and Quadratic. Use KrasnoselskiiMann or FastFB.",
            )
        if (form.has_curvature or form.b.size) and not isinstance(splitting, ADMM):
            raise common.refusal(self, "it runs on the splitting ADMM alone. Leave splitting out.")
