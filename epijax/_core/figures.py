"""The one look of every plot. Matplotlib is imported only when a figure is made."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
COLOUR_MAP = "cividis"


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple["Figure", list["Axes"]]:
    """A figure and its panels in reading order, styled without touching the user's rcParams."""
    import matplotlib.pyplot as plt

    options.setdefault("figsize", (1.5 + 4.3 * columns, 0.8 + 3.0 * rows))
    figure, grid = plt.subplots(rows, columns, layout="constrained", squeeze=False, **options)
    for axes in grid.flat:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, list(grid.flat)
