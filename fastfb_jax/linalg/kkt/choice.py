"""The one place where a KKT solver is chosen."""

from fastfb_jax.base import settings
from fastfb_jax.linalg.kkt import dense, sparse
from fastfb_jax.linalg.kkt.reduction import Dual, reduce
from fastfb_jax.linalg.kkt.solver import Analysis, KKTSolver, Usage
from fastfb_jax.linalg.kkt.system import KKTSystem


def choose_solver(system: KKTSystem, usage: Usage) -> Analysis:
    """The analysis of the solver that suits a system. Its `setup` starts the numerical work."""
    whole = _dense_solver(system, usage).analyse(system)
    if sparse.plans_for(system) is None:
        return whole
    patterned = sparse.SparseLDL.analyse(system)
    if whole.pays:
        return min(patterned, whole, key=lambda analysis: analysis.factor_cost)
    dear = patterned.factor_cost > settings.ADMM_FACTOR_PRODUCTS * sum(m.cost for m in system.maps)
    return patterned._replace(pays=not (dear and usage in (Usage.MULTIPLES, Usage.SHARED_MULTIPLES)))


def _dense_solver(system: KKTSystem, usage: Usage) -> type[KKTSolver]:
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
    return solver
