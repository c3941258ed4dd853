"""Where the classes and functions that earlier pickles name have gone."""

import functools
import importlib
import sys
import types
from typing import Any

from fastfb_jax.base.struct import Struct
from fastfb_jax.problems.point import join
from fastfb_jax.splittings import admm

_PACKAGE = __name__.partition(".")[0]
# Modules that have moved whole.
_RENAMED = {
    f"_{name}": f"api.{name}" for name in ("explain", "prepare", "progress", "solve", "stored", "trace")
}
_RENAMED |= {f"base.{name}": f"compat.{name}" for name in ("closures", "fingerprints")}
_MOVED = {
    "engine.records": {"Snapshot": "tracing.records.Snapshot"},
    "interop.cvxpy_problem": {"_Flat": "interop.cvxpy.translation._Flat"},
    "interop.cvxpy_solver": {
        "ConicInterface": "interop.cvxpy.CvxpySolver",
        "_Result": "interop.cvxpy.solver._Result",
    },
    "interop.files": {"read_problem": "interop.files.reader.read_problem"},
    "interop.progress": {"progress_bar": "api.progress.progress_bar", "_Bar": "api.progress._Bar"},
    "linalg.saddle": {
        "Weights": "linalg.kkt.system.Weights",
        "Pencil": "linalg.kkt.dense.Inverse",
        "ScaledInverse": "linalg.kkt.dense.ScaledInverse",
        "DiagonalisedPencil": "linalg.kkt.dense.Diagonalised",
    },
    "splittings.admm": {
        "Shadow": "splittings.admm.DouglasRachfordIterate",
        "Centre": "api.stored._Centre",
        "ADMMSplit": "api.stored._ADMMSplit",
    },
}


class _Centre(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Centre":
        return super().__new__(cls, fields)


class _ADMMSplit(Struct):
    """Turns itself into a `DouglasRachfordSplit` as it is unpickled."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        form, (x, dual, gradient, constraint) = old["form"], old["centre"]
        weights, image = join(old["weights"].x, old["weights"].y), join(x, constraint)
        new = admm.DouglasRachfordSplit(
            form=form,
            weights=weights,
            steps=1 / weights,
            primal_weight=old["parameter"] ** (-1 if admm.analyse(form.structure).inverts_x_weights else 1),
            solver=old["pencil"],
            factor=old["factor"],
            image=image,
            offset=image + join(gradient, -dual) / weights,
            one_array=False,
        )
        object.__setattr__(self, "__class__", type(new))
        vars(self).update(vars(new))


def _find(module: str, name: str) -> Any:
    if name not in _MOVED[module]:
        raise AttributeError(f"module '{_PACKAGE}.{module}' has no attribute {name!r}")
    place, _, name = _MOVED[module][name].rpartition(".")
    return getattr(importlib.import_module(f"{_PACKAGE}.{place}"), name)


def answer_to_old_names() -> None:
    """Call it once every module that still exists is imported."""
    for old, new in _RENAMED.items():
        sys.modules[f"{_PACKAGE}.{old}"] = importlib.import_module(f"{_PACKAGE}.{new}")
    for module in _MOVED:
        name = f"{_PACKAGE}.{module}"
        vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = functools.partial(
            _find, module
        )
