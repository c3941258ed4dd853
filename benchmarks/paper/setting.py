"""The instances, the methods and their steps."""

from typing import NamedTuple

import numpy as np

import fastfb_jax as fb

Size = tuple[int, int, int]  # (m, p, n)

SIZES: tuple[Size, ...] = ((100, 500, 1000), (100, 100, 10000))
ALPHAS = {"alpha5": 5.0, "alpha10": 10.0}
METHODS = ("flag", *ALPHAS)
QUANTITIES = ("velocity", "dual_velocity", "feasibility", "objective")


class Instance(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    B: np.ndarray
    c: np.ndarray
    norm: float  # ‖A‖
    beta: float  # 1/‖B‖²

    @classmethod
    def draw(cls, size: Size, seed: int) -> "Instance":
        m, p, n = size
        rng = np.random.default_rng(seed)
        A, b, B, c = (rng.standard_normal(shape) for shape in ((m, n), m, (p, n), p))
        return cls(A, b, B, c, np.linalg.eigvalsh(A @ A.T)[-1] ** 0.5, 1 / np.linalg.eigvalsh(B @ B.T)[-1])

    @property
    def problem(self) -> fb.Composite:
        return fb.Composite(fb.L1(), fb.LeastSquares(self.B, self.c), A=self.A, b=self.b)

    def choices(self, name: str) -> dict:
        """The `method` and `splitting` of a run, with the paper's steps. The paper leaves θ open."""
        norm, beta = self.norm, self.beta
        if name == "flag":
            method = fb.FLAG(step=beta / (beta * norm**2 + 1), penalty=1.0, theta=1.0)
            return {"method": method, "splitting": None}
        alpha = ALPHAS[name]
        tau = 0.99 * beta / (beta * norm + 1 - 0.99 * 3 * (alpha - 2) / (8 * (alpha - 1)))
        return {"method": fb.FastFB(alpha), "splitting": fb.PrimalDual(tau, tau)}

    def optimum(self) -> tuple[float, float]:
        """The optimal value and ‖λ*‖, from the interior-point solver PIQP.

        It solves the dual, min ½‖u‖² + cᵀu + bᵀλ subject to ‖Aᵀλ + Bᵀu‖∞ ≤ 1, which has few variables.
        """
        import piqp

        m, ones = len(self.b), np.ones(self.A.shape[1])
        P = np.asfortranarray(np.diag(np.r_[np.zeros(m), np.ones(len(self.c))]))
        solver = piqp.DenseSolver()
        solver.setup(P, np.r_[self.b, self.c], G=np.vstack([self.A, self.B]).T, h_l=-ones, h_u=ones)
        if solver.solve() != piqp.PIQP_SOLVED:
            raise RuntimeError(f"PIQP ended with {solver.result.info.status}.")
        return -solver.result.info.primal_obj, float(np.linalg.norm(solver.result.x[:m]))


def recorded_steps(num_steps: int) -> np.ndarray:
    """About 40 steps a decade, with two significant digits, so that a longer run extends a shorter one."""
    decade = np.unique(np.r_[np.round(np.logspace(1, 2, 41)), 20:100:10]).astype(int)
    steps = np.unique(np.outer(10 ** np.arange(10), decade) // 10)
    return np.r_[steps[steps < num_steps], num_steps]
