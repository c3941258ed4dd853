"""Immutable classes that are pytrees."""

import ast
import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax

PyTree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array


def leaves_and_structure(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own result type is opaque to type checkers."""
    return jax.tree.flatten(tree)


def instances(kind: Any, root: PyTree) -> list[Any]:
    """Every node of a class in a tree, nested ones included."""
    nodes = jax.tree.leaves(root, is_leaf=lambda node: isinstance(node, kind) and node is not root)
    nested = [inner for node in nodes if isinstance(node, kind) for inner in instances(kind, node)]
    return [root, *nested] if isinstance(root, kind) else nested


def map_nodes(kind: Any, function: Callable[[Any], PyTree], root: PyTree, below: bool = False) -> PyTree:
    """Replace the outermost nodes of a class, or those `below` the root."""

    def is_chosen(node: Any) -> bool:
        return isinstance(node, kind) and not (below and node is root)

    return jax.tree.map(lambda node: function(node) if is_chosen(node) else node, root, is_leaf=is_chosen)


def some_leaves(tree: PyTree, flags: Iterable[bool]) -> tuple[list[Any], Callable[[Iterable[Any]], PyTree]]:
    """The flagged leaves, and a function that puts others in their place."""
    leaves, treedef = leaves_and_structure(tree)
    pairs = list(zip(leaves, flags, strict=True))

    def merged(others: Iterable[Any]) -> PyTree:
        supply = iter(others)
        return treedef.unflatten(next(supply) if flag else leaf for leaf, flag in pairs)

    return [leaf for leaf, flag in pairs if flag], merged


def from_shapes(function: Callable[..., Any], *args: PyTree) -> Any:
    """A result that depends on shapes alone, and need not be an array."""
    found = []
    jax.eval_shape(lambda *args: found.append(function(*args)), *args)
    return found[0]


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the tree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def _serialise(structure: tuple[Any, ...]) -> bytes:
    with contextlib.suppress(ValueError, SyntaxError):
        if ast.literal_eval(repr(structure)) == structure:
            return repr(structure).encode()
    raise ValueError(
        "A Python function cannot be serialised. Build the problem inside the exported function."
    )


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Struct:
    """A dataclass whose annotated fields are written once and are the children of a pytree.

    A subclass may write its own `__init__` to check and convert its arguments. JAX rebuilds trees
    around placeholders and stacked arrays, so unflattening and `replace` skip it.
    """

    def __init_subclass__(cls) -> None:
        declares_fields = bool(cls.__annotations__)
        dataclasses.dataclass(cls, eq=False, init=declares_fields and "__init__" not in vars(cls))
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        children = tuple(field.name for field in fields if field.name not in fixed)
        keys = tuple(jax.tree_util.GetAttrKey(name) for name in children)

        def flatten(node: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, name) for name in children], tuple(getattr(node, name) for name in fixed)

        def flatten_with_keys(node: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            values, structure = flatten(node)
            return list(zip(keys, values, strict=True)), structure

        def completed(structure: tuple[Any, ...]) -> tuple[Any, ...]:
            """What an earlier release stored lacks the static fields added since, which have defaults."""
            return structure + tuple(getattr(cls, name) for name in fixed[len(structure) :])

        def unflatten(structure: tuple[Any, ...], values: Any) -> Struct:
            node = object.__new__(cls)
            vars(node).update(zip(children + fixed, (*values, *completed(structure)), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        # Lets an exported function take problems and return solutions. A redefined class is refused.
        # The name leaves out the submodule, so that moving a class does not break a stored export.
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}",
                serialize_auxdata=_serialise,
                deserialize_auxdata=lambda data: completed(ast.literal_eval(data.decode())),
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; use .replace({name}=...).")
        self._require_field(name)
        vars(self)[name] = value

    def _require_field(self, name: str) -> None:
        if name not in self.__dataclass_fields__:  # type: ignore[attr-defined]
            raise AttributeError(f"{type(self).__name__} has no field {name!r}; fields are annotated.")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        for name in changes:
            self._require_field(name)
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
