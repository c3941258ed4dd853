"""Convergence plots, with matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastfb_jax.api.trace import Trace

_DEFAULTS = ("tangent_residual", "velocity", "feasibility", "gap")
_COLUMNS = 4


def plot_convergence(
    traces: Trace | Mapping[str, Trace], records: str | Sequence[str] | None = None, *, axes: Any = None
) -> Any:
    """Plot records against the step count on logarithmic axes, one panel a record, and return the figure.

    It needs matplotlib: `pip install "fastfb-jax[plot]"`.

    Args:
        traces: A result of `trace`, or a dict of them by label. A batch from `vmap` is drawn as its mean,
            with its range shaded.
        records: Names in the history. The default is those of `tangent_residual`, `velocity`,
            `feasibility` and `gap` that are recorded and not all zero. `objective` gets a linear axis.
        axes: Matplotlib axes to draw on, one for each record. The default is a new figure.

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> figure = fb.plot_convergence(fb.trace(problem, method=fb.FastFB(), num_steps=100))
        >>> print([panel.get_ylabel() for panel in figure.axes])
        ['tangent residual', 'velocity']
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plot_convergence needs matplotlib: pip install "fastfb-jax[plot]".') from error
    labelled = traces if isinstance(traces, Mapping) else {"": traces}
    if not labelled or not all(isinstance(trace, Trace) for trace in labelled.values()):
        raise TypeError("traces must be a result of trace, or a non-empty dict of them by label.")
    histories = {str(label): trace.history for label, trace in labelled.items()}
    names = _choose(histories, records)
    if axes is None:
        rows, columns = -(-len(names) // _COLUMNS), min(len(names), _COLUMNS)
        figure = pyplot.figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
    panels = np.ravel(axes)
    if len(panels) != len(names):
        raise ValueError(f"axes must hold one panel for each of {names}, but holds {len(panels)}.")
    for panel, name in zip(panels, names, strict=True):
        for index, (label, history) in enumerate(histories.items()):
            if name in history:
                _draw(panel, history["step"], history[name], label, index)
        panel.set(xscale="log", xlabel="step", ylabel=name.replace("_", " "))
        if name != "objective" and any(np.any(line.get_ydata() > 0) for line in panel.lines):
            panel.set_yscale("log", nonpositive="mask")
        panel.grid(alpha=0.3)
    if any(histories):
        max(panels, key=lambda panel: len(panel.lines)).legend(fontsize="small")
    return panels[0].figure


def _choose(histories: Mapping[str, Mapping[str, Any]], records: str | Sequence[str] | None) -> list[str]:
    if records is None:
        shown = [n for n in _DEFAULTS if any(np.any(history.get(n, 0)) for history in histories.values())]
        return shown or [_DEFAULTS[0]]
    names = [records] if isinstance(records, str) else list(records)
    known = sorted({name for history in histories.values() for name in history})
    if not names or not set(names) <= set(known):
        raise ValueError(f"records must be among {known}, but is {records!r}.")
    for history in histories.values():
        for name in set(names) & set(history):
            if getattr(history[name], "shape", None) != np.shape(history["step"]):
                raise ValueError(f"records must name one number a step, and {name!r} is not. Record a norm.")
    return names


def _draw(panel: Any, steps: Any, values: Any, label: str, index: int) -> None:
    if not np.size(steps):
        return
    steps, values = (np.asarray(array).reshape(-1, np.shape(steps)[-1]) for array in (steps, values))
    # A trace keeps its style in every panel, and stays distinct once the ten colours are used up.
    colour, style = f"C{index % 10}", ("-", "--", ":")[index // 10 % 3]
    panel.plot(steps[0], values.mean(axis=0), color=colour, linestyle=style, linewidth=1.2, label=label)
    if len(values) > 1:
        panel.fill_between(steps[0], values.min(axis=0), values.max(axis=0), color=colour, alpha=0.15, lw=0)
