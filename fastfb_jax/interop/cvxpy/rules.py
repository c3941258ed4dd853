"""The DPP rules that a CVXPY problem must follow, with errors that name the part at fault."""

import contextlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.utilities.scopes import quad_form_dpp_scope


def named(leaf: Any) -> str:
    return f"{type(leaf).__name__} {leaf.name()}"


def check_leaves(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is a {type(problem).__name__}.")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    for name, kind, given, own in (
        ("parameters", cp.Parameter, parameters, problem.parameters()),
        ("variables", cp.Variable, variables, problem.variables() + duals),
    ):
        if not isinstance(given, Sequence) or not all(isinstance(leaf, kind) for leaf in given):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__} objects, but is {given!r}.")
        known = {leaf.id for leaf in own}
        for leaf in given:
            if leaf.id not in known:
                hidden = kind is cp.Parameter and cp.perspective in problem.atoms()
                hint = " One inside a perspective breaks the DPP rules." * hidden
                raise ValueError(f"{named(leaf)} is listed in {name}, but is not part of the problem.{hint}")
    for parameter in problem.parameters():
        count = sum(parameter is listed for listed in parameters)
        if count != 1:
            raise ValueError(
                f"{named(parameter)} must be listed once in parameters, but is listed {count} times."
            )
    if not problem.variables():
        raise ValueError("The problem has no variable.")
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise ValueError(f"{named(variable)} is integer, so the problem is not convex.")
    for constraint in problem.constraints:
        exponent = getattr(constraint, "alpha", None)
        if isinstance(exponent, cp.Expression) and exponent.parameters():
            raise ValueError(f"The problem is not DPP: the exponent of {constraint} is a parameter.")


def _arguments(node: Any) -> list[Any]:
    """Those of a `partial_optimize` hold a list of constraints."""
    return [part for arg in node.args for part in (arg if isinstance(arg, list) else [arg])]


def frozen_quad_form(objective: Any) -> Any:
    """A `quad_form` whose parameter matrix CVXPY would factorise once, at its present value.

    The DPP rules allow one anywhere in the objective, but CVXPY follows the parameter only outside cones.
    """
    pending, seen = [(objective, False)], set()
    while pending:
        node, in_cone = pending.pop()
        if in_cone and isinstance(node, cp.QuadForm) and node.args[1].parameters() and node.variables():
            return node
        if (id(node), in_cone) not in seen:
            seen.add((id(node), in_cone))
            in_cone |= type(node) in CANON_METHODS or isinstance(node, cp.Problem)
            pending += [(arg, in_cone) for arg in _arguments(node)]
    return None


def is_geometric(problem: Any, gp: bool | None) -> bool:
    """Raise if the problem does not follow the DPP rules in the way asked for, or by default in either."""
    # A solver with a quadratic objective may have a parameter as the matrix of its `quad_form`.
    if not gp and problem.is_dpp("dcp", quad_form_dpp="qp") and frozen_quad_form(problem.objective) is None:
        return False
    if gp is not False and problem.is_dpp("dgp"):
        return True
    geometric = problem.is_dgp() and not problem.is_dcp() if gp is None else gp
    disciplined = problem.is_dgp() if geometric else problem.is_dcp()
    place, node = _at_fault(problem, geometric, disciplined)
    if not disciplined and geometric:
        reason = "With gp=True it must follow the DGP rules, with variables and parameters declared pos=True."
    elif not disciplined:
        reason = (
            "It does not follow the DCP rules either." + " It is DGP, so pass gp=True." * problem.is_dgp()
        )
    elif isinstance(node, cp.QuadForm) and not geometric:
        reason = (
            "A quad_form with a parameter matrix P may only be a term of the objective, with no other "
            "parameter in it. Elsewhere write sum_squares(L @ x), for a parameter L with P = L.T @ L."
        )
    else:
        reason = "Parameters must enter affinely, so make any other function of them a parameter of its own."
    rules = "DGP" if geometric and not disciplined else "DPP"
    raise ValueError(f"The problem is not {rules}, because of {node} in {place}. {reason}")


def _at_fault(problem: Any, geometric: bool, dpp: bool) -> tuple[str, Any]:
    """Where the rules are first broken, and the smallest expression there that breaks them."""

    def follows(node: Any) -> bool:
        return node.is_dgp(dpp=dpp) if geometric else node.is_dcp(dpp=dpp)

    def smallest(node: Any) -> Any:
        while inner := [arg for arg in _arguments(node) if not follows(arg)]:
            node = inner[0]
        return None if follows(node) else node

    faults = {f"constraint {index}": smallest(part) for index, part in enumerate(problem.constraints)}
    with quad_form_dpp_scope() if dpp else contextlib.nullcontext():
        node = smallest(problem.objective)
    faults["the objective"] = frozen_quad_form(problem.objective) if node is None and not geometric else node
    return next(((k, v) for k, v in faults.items() if v is not None), ("the problem", "a part"))
