"""The one place where a KKT solver is chosen."""

from fastfb_jax.linalg.kkt import dense, sparse
from fastfb_jax.linalg.kkt.low_rank import LowRank
from fastfb_jax.linalg.kkt.reduction import Dual, reduce
from fastfb_jax.linalg.kkt.solver import Analysis, KKTSolver, Usage
from fastfb_jax.linalg.kkt.system import KKTSystem

# ADMM factorises again and again, so its factor may cost only this many products with the matrices.
ADMM_FACTOR_PRODUCTS = 150


def choose_solver(system: KKTSystem, usage: Usage) -> Analysis:
    """The analysis of the solver that suits a system. Its `setup` starts the numerical work."""
    if system.without_long and choose_solver(system.without_long, usage).solver is sparse.SparseLDL:
        return LowRank.analyse(system)
    whole = _dense_solver(system, usage).analyse(system)
    if sparse.plans_for(system) is None:
        return whole
    patterned = sparse.SparseLDL.analyse(system)
    if whole.pays:
        return min(patterned, whole, key=lambda analysis: analysis.factor_cost)
    dear = patterned.factor_cost > ADMM_FACTOR_PRODUCTS * sum(m.cost for m in system.maps)
    return patterned._replace(pays=not (dear and usage in (Usage.MULTIPLES, Usage.SHARED_MULTIPLES)))


def _dense_solver(system: KKTSystem, usage: Usage) -> type[KKTSolver]:
    if usage is Usage.ONCE:
        return dense.Cholesky
    if usage is Usage.ROUGH_PROJECTIONS and not isinstance(reduce(system), Dual):
        return dense.Projector
    if usage in (Usage.PROJECTIONS, Usage.ROUGH_PROJECTIONS):
        return dense.CholeskyInverse
    if not reduce(system).has_fixed_part:
        return dense.ScaledInverse
    return dense.Inverse if usage is Usage.MULTIPLES else dense.Diagonalised
