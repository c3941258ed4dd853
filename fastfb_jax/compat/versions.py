"""What happens on a JAX whose internals have moved: a slower path, or an error that says so."""

import functools
import pkgutil
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

OLDEST, NEWEST = (0, 10, 0), (0, 12, 2)  # that the tests have passed on

# How a moved internal shows.
SYMPTOMS = AttributeError, ImportError, LookupError, TypeError, ValueError
# What the modules here need in order to be imported.
_IMPORTED = {
    "jax.api_util": "debug_info",
    "jax.core": "Tracer eval_context eval_jaxpr",
    "jax.experimental.xla_metadata": "set_xla_metadata",
    "jax.extend.core": "ClosedJaxpr Jaxpr JaxprEqn Primitive get_opaque_trace_state",
    "jax.extend.mlir.ir": "RankedTensorType",
    "jax.extend.mlir.dialects.stablehlo": "convert",
    "jax.interpreters.ad": "primitive_jvps primitive_transposes",
    "jax.interpreters.batching": "fancy_primitive_batchers primitive_batchers",
    "jax.interpreters.mlir": "lower_fun register_lowering",
    "jax.interpreters.partial_eval": "dce_jaxpr",
}


def is_tested() -> bool:
    return OLDEST <= jax.__version_info__ <= NEWEST


def advice() -> str:
    oldest, newest = (".".join(map(str, version)) for version in (OLDEST, NEWEST))
    return (
        f"fastfb_jax is tested on JAX {oldest} to {newest}, and this is JAX {jax.__version__}. "
        f'Upgrade fastfb_jax, or run pip install "jax>={oldest},<={newest}".'
    )


def require_internals() -> None:
    for name in (f"{module}:{name}" for module, names in _IMPORTED.items() for name in names.split()):
        try:
            pkgutil.resolve_name(name)
        except SYMPTOMS as error:
            raise ImportError(f"JAX has no {name.replace(':', '.')}. {advice()}") from error


def annotate(error: Exception) -> None:
    """Add the advice to an error that arose in this folder, or in JAX on its behalf."""
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    *_, last = (file for file in files if not file.is_relative_to(Path(jax.__file__).parent))
    if not is_tested() and last.parent == Path(__file__).parent:
        error.__notes__ = [*(note for note in getattr(error, "__notes__", ()) if note != advice()), advice()]


def optional(otherwise: Any) -> Callable[[Any], Any]:
    """For an analysis that only saves time. On a tested JAX its failure is a fault, and is not hidden."""

    def decorate(analysis: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(analysis)
        def guarded(*args: Any) -> Any:
            try:
                return analysis(*args)
            except SYMPTOMS:
                if is_tested():
                    raise
                return otherwise

        return guarded

    return decorate
