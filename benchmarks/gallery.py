"""Run the programs of the manual's gallery, and draw their results."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from benchmarks.common import FIGURES
from benchmarks.publishing import page_blocks, run_blocks


def safety_filter(page: Any, axes: Any) -> None:
    for centre in page.centres:
        axes.add_patch(Circle(centre, page.radius, color="0.85"))
    for start, path in zip(page.starts, page.paths, strict=True):
        axes.plot(*np.vstack([start, path]).T, marker="o", markevery=[0])
    axes.plot(*page.goal, "k*", markersize=14)
    axes.set(aspect="equal", xticks=[], yticks=[])


def portfolio(page: Any, returns: Any, weights: Any) -> None:
    returns.plot(page.limits, page.frontier.objective, label="frontier")
    returns.plot(page.volatility, page.means, "o", label="assets")
    returns.set(xlabel="standard deviation", ylabel="expected return")
    returns.legend(frameon=False)
    weights.stackplot(page.limits, page.frontier.variables[0].T)
    weights.set(xlabel="standard deviation", ylabel="weights", xmargin=0, ylim=(0, 1))


def graph(page: Any, truth: Any, estimate: Any, misfits: Any) -> None:
    _images({"truth": (truth, page.truth), "estimate": (estimate, page.estimate)}, "RdBu", -1)
    misfits.plot(page.misfits)
    misfits.set(xlabel="step", ylabel="held-out misfit", xticks=range(0, 20, 5))


def deblurring(page: Any, *axes: Any) -> None:
    images = zip(axes, (page.image, page.blurred, page.sharp), strict=True)
    _images(dict(zip(("original", "observed", "restored"), images, strict=True)), "gray", 0)


def equilibrium(page: Any, fit: Any, losses: Any) -> None:
    fit.plot(page.times, np.sin(2 * page.times), "o", label="data")
    fit.plot(page.times, page.fit, label="layer")
    fit.legend(frameon=False)
    losses.semilogy(page.losses)
    losses.set(xlabel="step", ylabel="mean squared error")


def game(page: Any, outputs: Any, price: Any) -> None:
    outputs.plot(page.caps, page.equilibria.x, label=[f"emits {e:g} a unit" for e in page.emissions])
    outputs.set(xlabel="cap", ylabel="output", ylim=(-0.1, 3.6))
    outputs.legend(frameon=False, loc="upper left")
    price.plot(page.caps, page.equilibria.dual)
    price.set(xlabel="cap", ylabel="price of a permit")


def _images(panels: dict[str, tuple[Any, Any]], colours: str, lowest: float) -> None:
    for title, (axes, image) in panels.items():
        axes.imshow(image, colours, vmin=lowest, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])


# Each with its number of panels.
PICTURES: dict[str, tuple[Callable[..., None], int]] = {
    "filter": (safety_filter, 1),
    "portfolio": (portfolio, 2),
    "graph": (graph, 3),
    "deblurring": (deblurring, 3),
    "equilibrium": (equilibrium, 2),
    "game": (game, 2),
}


def main() -> None:
    page = run_blocks(page_blocks("gallery"))
    for name, (draw, panels) in PICTURES.items():
        figure = Figure((7.5, 2.7), layout="constrained")
        draw(page, *figure.subplots(1, panels, squeeze=False)[0])
        figure.savefig(FIGURES / f"gallery_{name}.png", dpi=90)


if __name__ == "__main__":
    main()
