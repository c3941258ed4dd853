"""What `solve(progress=...)` accepts: a tqdm bar, or a function."""

import importlib
import io
import threading
from typing import Any

import numpy as np

from fastfb_jax.compat.closures import Opaque
from fastfb_jax.engine.monitor import Monitor


class _Display:
    """The host's side of a bar. It opens at a solve's first check, so a compiled solve can run many times."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.bar: Any = None
        self.lock = threading.Lock()

    def show(self, steps: int, residual: float, last: bool) -> None:
        text = f"residual={residual:.1e}"
        with self.lock:
            if self.bar is None:
                self.bar = _tqdm()(**{**self.options, "initial": steps, "postfix": text})
            self.bar.set_postfix_str(text, refresh=False)
            # The count falls when a CPU moves on to the next instance of a batch.
            self.bar.last_print_n = min(getattr(self.bar, "last_print_n", 0), steps)
            self.bar.update(steps - self.bar.n)
            if last:
                self.bar.close()
                self.bar = None


# A compiled program can outlive its bar, so it holds an index into this list, whose entries stay.
_DISPLAYS: list[_Display] = []


class _Bar(Monitor):
    index: np.ndarray

    def update(self, steps: Any, residual: Any) -> None:
        _DISPLAYS[int(self.index)].show(int(steps), float(residual), last=False)

    def close(self, steps: Any, residual: Any) -> None:
        _DISPLAYS[int(self.index)].show(int(steps), float(residual), last=True)


def progress_bar(desc: str = "solve", **options: Any) -> Monitor:
    """A bar for `solve(progress=...)` that shows the step count and the residual. It needs `tqdm`.

    It works under `jit`, `vmap` and `grad`. Each solve opens a line and closes it at its end. In a batch,
    the bar shows the worst of the instances that are running, and at the end the worst of all.
    `progress=True` is short for `progress=progress_bar()`.

    Args:
        desc: The label.
        **options: Passed to `tqdm`, such as `file`, `leave` or `mininterval`.

    Example:
        >>> import io
        >>> screen = io.StringIO()
        >>> _ = fb.solve(fb.QP(jnp.eye(2), jnp.ones(2), lb=0), progress=fb.progress_bar(file=screen))
        >>> "residual=" in screen.getvalue()
        True
    """
    options = {"desc": desc, "unit": " steps", "miniters": 1, **options}
    display = next((known for known in _DISPLAYS if known.options == options), None)
    if display is None:
        _check(options)
        display = _Display(options)
        _DISPLAYS.append(display)
    return _Bar(np.asarray(_DISPLAYS.index(display), np.int32))


def _check(options: dict[str, Any]) -> None:
    """Raise now for an unknown option, and not from inside a compiled program."""
    try:
        _tqdm("tqdm")(**{**options, "file": io.StringIO(), "disable": False}).close()
    except KeyError as error:
        raise TypeError(f"progress_bar passes its options to tqdm, which says: {error}") from None


def _tqdm(module: str = "tqdm.auto") -> Any:
    try:
        return importlib.import_module(module).tqdm
    except ImportError as error:
        raise ImportError('The progress bar needs tqdm: pip install "fastfb-jax[progress]".') from error


class _Callback(Monitor):
    function: Opaque

    def update(self, steps: Any, residual: Any) -> None:
        self.function(steps, residual)


def as_monitor(progress: Any) -> Monitor | None:
    if progress is None or isinstance(progress, bool):
        return progress_bar() if progress else None
    if isinstance(progress, Monitor):
        return progress
    if not callable(progress) or progress is progress_bar:
        raise TypeError(
            f"progress must be True, progress_bar() or a function of (steps, residual), but is {progress!r}."
        )
    return _Callback(Opaque(progress))
