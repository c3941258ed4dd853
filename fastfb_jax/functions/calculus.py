"""New functions from old ones."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_number_tree, as_scalar
from fastfb_jax.base.struct import PyTree, Scalar, instances
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function, as_proximable, atoms_of, mask, shaped_parameter
from fastfb_jax.functions.common import everywhere, flatten, floating, like
from fastfb_jax.linalg import tree

ProxMap = Callable[[PyTree, PyTree], PyTree]
ValueMap = Callable[[PyTree], jax.Array]


class Wrapper(Function):
    """A function whose value and prox come from another's, with the same blocks.

    `_value` and `_prox` each hold one rule, which serves both the public method and its private twin.
    """

    function: Function

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        raise NotImplementedError

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> jax.Array:
        return self._value(self.function, x)

    def _penalty(self, x: PyTree) -> jax.Array:
        return self._value(self.function._penalty, x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self._prox(self.function.prox, x, step)

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        return self._prox(self.function._prox_pooled, x, steps)

    @property
    def separable(self) -> bool:
        return self.function.separable

    @property
    def _smooth(self) -> bool:
        return self.function._smooth

    def _variable(self) -> PyTree | None:
        return self.function._variable()

    def _pool(self, steps: PyTree) -> PyTree:
        return self.function._pool(steps)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return self.function._domain_support(y)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.function._recession(d)

    def _empty(self, x: PyTree = None) -> Any:
        return self.function._empty(x)


class Scaled(Wrapper):
    """weight·f(x), for a positive scalar weight.

    Example:
        >>> print(fb.Scaled(fb.L1(), 2.0).prox(jnp.array([3.0]), 1.0))
        [1.]
    """

    weight: Scalar

    def __init__(self, function: Any, weight: Scalar) -> None:
        self.function = as_proximable("function", function)
        self.weight = as_scalar("weight", weight, lambda v: ~(v <= 0), "positive")

    @property
    def _finite(self) -> bool:
        return self.function._finite

    @property
    def _nonnegative(self) -> bool:
        return self.function._nonnegative

    @property
    def _sparse(self) -> bool:
        return self.function._sparse

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        return like(self.weight, flatten(x)) * inner(x)

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        weight = like(self.weight, flatten(x))
        return inner(x, jax.tree.map(lambda step: weight * like(step, weight), step))

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        d, slope = self.function._recession(d)
        return d, like(self.weight, flatten(d)) * slope

    def _atoms(self, x: PyTree) -> list[Atom]:
        return [atom.scaled(self.weight) for atom in atoms_of(self.function, x)]

    def _admissible(self) -> Any:
        return (self.weight > 0) & (self.weight < jnp.inf)


class Shifted(Wrapper):
    """f(x − centre), for a scalar centre or arrays shaped like the variable.

    Example:
        >>> print(fb.Shifted(fb.L2Ball(), jnp.array([5.0, 0.0])).prox(jnp.zeros(2), 1.0))
        [4. 0.]
    """

    centre: PyTree

    def __init__(self, function: Any, centre: PyTree) -> None:
        self.function = as_proximable("function", function)
        self.centre = as_number_tree("centre", centre)

    @property
    def _finite(self) -> bool:
        return self.function._finite

    @property
    def _nonnegative(self) -> bool:
        return self.function._nonnegative

    def _centre(self, x: PyTree) -> PyTree:
        return tree.spread("centre", self.centre, x)

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        return inner(tree.subtract(x, self._centre(x)))

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, self._centre(x), inner(tree.subtract(x, self._centre(x)), step))

    def _variable(self) -> PyTree | None:
        inner = self.function._variable()
        return shaped_parameter(self.centre) if inner is None else inner

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        y, support = self.function._domain_support(y)
        return y, support + tree.inner(y, self._centre(y))

    def _atoms(self, x: PyTree) -> list[Atom]:
        centre = flatten(self._centre(x))
        return [atom._replace(centre=atom.centre + atom.of(centre)) for atom in atoms_of(self.function, x)]

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.centre)


class Tilted(Wrapper):
    """f(x) + ⟨slope, x⟩, for a scalar slope or arrays shaped like the variable.

    Example:
        >>> print(fb.Tilted(fb.Orthant(), jnp.array([1.0, -1.0])).prox(jnp.zeros(2), 1.0))
        [0. 1.]
    """

    slope: PyTree

    def __init__(self, function: Any, slope: PyTree) -> None:
        self.function = as_proximable("function", function)
        self.slope = as_number_tree("slope", slope)

    def _slope(self, x: PyTree) -> PyTree:
        return tree.spread("slope", self.slope, x)

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        return inner(x) + tree.inner(self._slope(x), x)

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        drift = jax.tree.map(jnp.multiply, tree.spread("step", step, x), self._slope(x))
        return inner(tree.subtract(x, drift), step)

    def _variable(self) -> PyTree | None:
        inner = self.function._variable()
        return shaped_parameter(self.slope) if inner is None else inner

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        d, slope = self.function._recession(d)
        return d, slope + tree.inner(self._slope(d), d)

    def _atoms(self, x: PyTree) -> list[Atom]:
        slope = flatten(self._slope(x))
        return [atom._replace(slope=atom.slope + atom.of(slope)) for atom in atoms_of(self.function, x)]

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.slope)


class Zero(Function):
    """The function that is zero everywhere."""

    _ignores_parts: ClassVar[bool] = True

    _finite = _nonnegative = separable = _smooth = True

    def __call__(self, x: PyTree) -> jax.Array:
        return jnp.zeros((), jnp.result_type(*jax.tree.leaves(x), float))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return jax.tree.map(floating, x)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return d, 0.0

    def _pattern(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return mask(x, False), mask(x, True)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return atoms.intervals(x)


def _decomposes(function: Function) -> bool:
    """Whether the function, or one inside it, calls LAPACK."""
    return any(inner._calls_lapack for inner in instances(Function, function))


def _after(earlier: PyTree, x: PyTree) -> PyTree:
    """`x`, made to wait for `earlier`: batched LAPACK calls that run side by side can deadlock a CPU."""
    failed = jnp.isnan(tree.total(earlier))
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), x)


class SeparableSum(Function):
    """Σ fⱼ(xⱼ), for a pytree of functions laid over the variable. `None` is the zero function.

    Each function receives the whole subtree of the variable that lies under it.

    Example:
        >>> f = fb.SeparableSum({"weights": fb.L1(), "bias": None})
        >>> x = f.prox({"weights": jnp.array([3.0, 0.5]), "bias": jnp.array(0.5)}, 1.0)
        >>> print(x["weights"], x["bias"])
        [2. 0.] 0.5
    """

    functions: PyTree

    def __init__(self, functions: PyTree) -> None:
        def convert(path: Any, function: Any) -> Function:
            name = "functions" + jax.tree_util.keystr(path)
            return Zero() if function is None else as_proximable(name, function)

        self.functions = jax.tree.map_with_path(
            convert, functions, is_leaf=lambda node: node is None or hasattr(node, "prox")
        )
        if not self._blocks()[0]:
            raise ValueError("functions must hold at least one function.")

    def _blocks(self) -> tuple[list[Function], Any]:
        return jax.tree.flatten(self.functions, is_leaf=lambda node: isinstance(node, Function))

    def _split(self, x: PyTree) -> list[PyTree]:
        try:
            return self._blocks()[1].flatten_up_to(x)
        except ValueError as error:
            raise ValueError(
                f"functions must be structured like the variable, {tree.Layout.of(x)}."
            ) from error

    def _each(self, method: Callable[..., Any], x: PyTree, *others: PyTree) -> list[Any]:
        """`method(function, block of x, blocks of the others)` for every block."""
        functions, blocks = self._blocks()[0], map(self._split, (x, *others))
        results, decomposed = [], None
        for function, block, *rest in zip(functions, *blocks, strict=True):
            waits = _decomposes(function)
            if waits and decomposed is not None:
                block = _after(decomposed, block)
            results.append(method(function, block, *rest))
            decomposed = results[-1] if waits else decomposed
        return results

    def _join(self, blocks: Any) -> PyTree:
        return self._blocks()[1].unflatten(blocks)

    def __call__(self, x: PyTree) -> jax.Array:
        return tree.total(self._each(lambda f, x: f(x), x))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self._prox_pooled(x, tree.spread("step", step, x))

    @property
    def separable(self) -> bool:
        return all(function.separable for function in self._blocks()[0])

    @property
    def _smooth(self) -> bool:
        return all(function._smooth for function in self._blocks()[0])

    @property
    def _finite(self) -> bool:
        return all(function._finite for function in self._blocks()[0])

    @property
    def _nonnegative(self) -> bool:
        return all(function._nonnegative for function in self._blocks()[0])

    @property
    def _sparse(self) -> bool:
        functions = self._blocks()[0]
        return any(f._sparse for f in functions) and all(f._sparse or f.separable for f in functions)

    def _variable(self) -> PyTree | None:
        blocks = [function._variable() for function in self._blocks()[0]]
        return None if any(block is None for block in blocks) else self._join(blocks)

    def _pool(self, steps: PyTree) -> PyTree:
        return self._join(self._each(lambda f, steps: f._pool(steps), steps))

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        return self._join(self._each(lambda f, x, steps: f._prox_pooled(x, steps), x, steps))

    def _penalty(self, x: PyTree) -> jax.Array:
        return tree.total(self._each(lambda f, x: f._penalty(x), x))

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        blocks, supports = zip(*self._each(lambda f, y: f._domain_support(y), y), strict=True)
        return self._join(blocks), sum(supports)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        blocks, slopes = zip(*self._each(lambda f, d: f._recession(d), d), strict=True)
        return self._join(blocks), sum(slopes)

    def _pattern(self, x: PyTree) -> tuple[PyTree, PyTree]:
        fixed, ignored = zip(*self._each(lambda f, x: f._pattern(x), x), strict=True)
        return self._join(fixed), self._join(ignored)

    def _atoms(self, x: PyTree) -> list[Atom]:
        functions, treedef = self._blocks()
        found, offset = [], 0
        for function, block in zip(functions, treedef.flatten_up_to(x), strict=True):
            found += [atom.moved(offset) for atom in atoms_of(function, block)]
            offset += tree.Layout.of(block).size
        return found

    def _empty(self, x: PyTree = None) -> Any:
        if x is None:
            return tree.total([function._empty() for function in self._blocks()[0]]) > 0
        return tree.total(self._each(lambda f, x: f._empty(x), x)) > 0
