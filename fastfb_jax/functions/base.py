"""What `solve` asks of a convex function."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Struct, instances
from fastfb_jax.compat.closures import Opaque
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.linalg import tree


def is_users(function: Any) -> bool:
    """Whether a function, or a class of them, is not the library's own."""
    kind = function if isinstance(function, type) else type(function)
    return not kind.__module__.startswith(f"{__name__.partition('.')[0]}.")


def holds_users(root: PyTree) -> bool:
    """Whether a tree holds such a function. A subclass may have changed what it inherits."""
    return any(map(is_users, instances(Function, root)))


class Function(Struct):
    """A proper, closed, convex function of a pytree of arrays.

    Any object that is callable for its value and has `prox(x, step)` can be used as `f` or `g`.
    Subclassing makes it a pytree whose annotated fields are leaves, and lets it declare structure
    that makes `solve` faster. Only `__call__` and `prox` must be written.

    Example:
        >>> class Ridge(fb.Function):
        ...     weight: float
        ...     def __call__(self, x):
        ...         return self.weight / 2 * jnp.sum(x**2)
        ...     def prox(self, x, step):
        ...         return x / (1 + step * self.weight)
        >>> print(Ridge(3.0).prox(jnp.array([4.0]), 1.0))
        [1.]
    """

    # Whether its own code takes complex arrays, and whether it treats their parts as any other entries.
    _takes_complex: ClassVar[bool] = False
    _ignores_parts: ClassVar[bool] = False
    _calls_lapack: ClassVar[bool] = False

    def __call__(self, x: PyTree) -> jax.Array:
        """The value at `x`, which is infinite outside the domain."""
        raise NotImplementedError

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        """The minimiser over u of f(u) + ‖u − x‖² / (2·step)."""
        raise NotImplementedError

    @property
    def separable(self) -> bool:
        """Whether this is a sum over single entries, whose `prox` takes a step shaped like `x`."""
        return False

    # The hooks below are private, so that they can change. Each default is valid for any function.

    @property
    def _smooth(self) -> bool:
        """Whether the gradient is Lipschitz, so that the function can be `h`."""
        return False

    @property
    def _sparse(self) -> bool:
        """Whether kinks or bounds can hold single entries, or groups of them at zero."""
        return False

    @property
    def _finite(self) -> bool:
        """Whether the domain is the whole space, whatever the parameters."""
        return False

    @property
    def _nonnegative(self) -> bool:
        """Whether no value is below zero, whatever the parameters."""
        return False

    def _variable(self) -> PyTree | None:
        """A pytree of arrays shaped like the variable, if the parameters determine it."""
        return None

    def _pool(self, steps: PyTree) -> PyTree:
        """Make steps shaped like `x` equal within each block that `prox` cannot separate."""
        if self.separable:
            return steps
        count = max(tree.Layout.of(steps).size, 1)
        return tree.spread("step", jnp.exp(tree.total(jax.tree.map(jnp.log, steps)) / count), steps)

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        """The prox, for steps that `_pool` leaves unchanged, or that are `problems.blocks.balanced`."""
        return self.prox(x, steps if self.separable else tree.Layout.of(steps).flatten(steps)[0])

    def _penalty(self, x: PyTree) -> jax.Array:
        """The value at a result of `prox`, which rounding may have left just outside the domain."""
        value = self(x)
        return jnp.where(jnp.isinf(value), 0, value)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        """A direction y' near `y`, and a finite upper bound of ⟨y', x⟩ over the domain."""
        return jax.tree.map(jnp.zeros_like, y), 0.0

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        """A direction d' near `d`, and a finite upper bound of the slope along it, from any point."""
        return jax.tree.map(jnp.zeros_like, d), 0.0

    def _pattern(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """Masks shaped like `x`: the entries that the function is known to fix, and to ignore."""
        return mask(x, False), mask(x, False)

    def _atoms(self, x: PyTree) -> list[Atom]:
        """The function block by block. Ask through `atoms_of`."""
        return atoms.blocks(Kind.UNKNOWN, x, 1 if self.separable else None)

    def _empty(self, x: PyTree = None) -> Any:
        """Whether the parameters leave the domain empty, which makes a problem infeasible.

        `x` shows the variable's shape, where the caller knows it.
        """
        return False

    def _admissible(self) -> Any:
        """Whether the parameters define a convex function. It is asked of every nested function."""
        return True


def indicator(gap: PyTree, x: PyTree) -> jax.Array:
    """Zero if the gap between `x` and a set is within rounding, and infinity otherwise."""
    distance = tree.norm(gap)
    slack = jnp.finfo(distance.dtype).eps ** 0.5 * (1 + tree.norm(x))
    return jnp.where(distance <= slack, jnp.zeros_like(distance), jnp.inf)


class Set(Function):
    """The indicator of a closed convex set: zero inside, infinite outside. Write `project`."""

    _nonnegative = True

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        raise NotImplementedError

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        """The projection, whatever the step."""
        return self.project(x)

    def __call__(self, x: PyTree) -> jax.Array:
        """Zero within rounding of the set, and infinite elsewhere."""
        real = tree.Layout.of(x).to_real
        return indicator(real(tree.subtract(x, self.project(x))), real(x))

    def _penalty(self, x: PyTree) -> jax.Array:
        return jnp.zeros((), jnp.result_type(*jax.tree.leaves(x))).real


class Foreign(Function):
    """A user's object with a value and a `prox`, which need not be a pytree."""

    wrapped: Opaque

    _takes_complex: ClassVar[bool] = True

    def __call__(self, x: PyTree) -> jax.Array:
        return self.wrapped(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self.wrapped.value.prox(x, step)


def as_proximable(name: str, function: Any) -> Function:
    """Return `function` as a `Function` with a prox, or raise an error that names the argument."""
    if isinstance(function, type):
        raise TypeError(f"{name} must be an instance: write {function.__name__}(), with parentheses.")
    if isinstance(function, Function) and type(function).prox is not Function.prox:
        return function
    if not isinstance(function, Function) and callable(function) and hasattr(function, "prox"):
        return Foreign(Opaque(function))
    raise TypeError(
        f"{name} must be callable and have .prox(x, step), which a {type(function).__name__} does not. "
        "A differentiable function belongs in h."
    )


def atoms_of(function: Function, x: PyTree) -> list[Atom]:
    """A user's subclass may have changed what it inherits."""
    return Function._atoms(function, x) if is_users(function) else function._atoms(x)


def mask(x: PyTree, value: bool) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), value), x)


def shaped_parameter(*parameters: PyTree) -> PyTree | None:
    """The first parameter with no scalar leaf, which then shows the variable's shape."""
    shaped = (p for p in parameters if all(jnp.ndim(leaf) > 0 for leaf in jax.tree.leaves(p)))
    return next(shaped, None)
