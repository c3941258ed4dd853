"""The one place where a KKT solver is chosen."""

from fastfb_jax.linalg.kkt import dense
from fastfb_jax.linalg.kkt.reduction import Dual, reduce
from fastfb_jax.linalg.kkt.solver import Analysis, KKTSolver, Usage
from fastfb_jax.linalg.kkt.system import KKTSystem


def choose_solver(system: KKTSystem, usage: Usage) -> Analysis:
    """The analysis of the solver that suits a system. Its `setup` starts the numerical work."""
    solver: type[KKTSolver]
    if usage is Usage.ONCE:
        solver = dense.Cholesky
    elif usage is Usage.NEWTON:
        solver = dense.GatheredCholesky if dense.GatheredCholesky.applies(system) else dense.Cholesky
    elif usage in (Usage.PROJECTIONS, Usage.ROUGH_PROJECTIONS):
        projector = dense.Projector if usage is Usage.PROJECTIONS else dense.RoundedProjector
        solver = dense.CholeskyInverse if isinstance(reduce(system), Dual) else projector
    elif not reduce(system).has_fixed_part:
        solver = dense.ScaledInverse
    else:
        solver = dense.Inverse if usage is Usage.MULTIPLES else dense.Diagonalised
    return solver.analyse(system)
