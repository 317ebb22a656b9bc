"""A figure that keeps what it draws, and is saved as a picture with its curves beside it."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

COLUMNS = ("panel", "curve", "x_axis", "y_axis", "x", "y", "min", "max")


class Panel:
    """One pair of axes. ``rows`` has a row of `COLUMNS` for each point drawn."""

    def __init__(self, axes: Any, title: str, x_axis: str, y_axis: str) -> None:
        axes.set(title=title, xlabel=x_axis, ylabel=y_axis)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        self.axes, self._names = axes, (title, x_axis, y_axis.replace("\n", " "))
        self.rows: list[tuple[Any, ...]] = []

    def curve(self, name: str, x: Any, y: Any, floor: float = -np.inf, **style: Any) -> Any:
        """Draw ``(x,)`` values, or the median of ``(x, seeds)`` over their range. Give the colour.

        Values under ``floor`` are drawn at it, and kept as they are.
        """
        x = np.asarray(x)
        y = np.asarray(y, float).reshape(len(x), -1)
        table = np.stack([np.median(y, 1), y.min(1), y.max(1)])
        title, *axes = self._names
        points = zip(x.tolist(), *table.tolist(), strict=True)
        self.rows += [(title, name, *axes, *point) for point in points]
        middle, low, high = table.clip(floor)
        [line] = self.axes.plot(x, middle, **{"label": name} | style)
        self.axes.fill_between(x, low, high, color=line.get_color(), alpha=0.15, lw=0)
        return line.get_color()

    def guide(self, name: str, x: Any, y: Any, **style: Any) -> None:
        """Draw a thin line to compare with. ``y`` may be one number."""
        thin = {"ls": "--", "lw": 1, "color": "black"}
        self.curve(name, x, np.broadcast_to(y, len(x)), **thin | style)

    def legend(self, place: str = "best") -> None:
        self.axes.legend(frameon=False, fontsize="small", loc=place)


class Plot:
    """A grid of panels, which are added row by row. ``shared`` is matplotlib's sharex or sharey."""

    def __init__(self, rows: int, columns: int, height: float = 3.1, **shared: bool) -> None:
        self._figure = Figure(figsize=(4.4 * columns, height * rows), layout="constrained")
        self._grid, self._shared = (rows, columns), shared
        self._panels: list[Panel] = []

    def panel(self, title: str, x_axis: str, y_axis: str, **settings: Any) -> Panel:
        shared = {key: first.axes for key in self._shared for first in self._panels[:1]}
        axes = self._figure.add_subplot(*self._grid, len(self._panels) + 1, **shared, **settings)
        self._panels.append(Panel(axes, title, x_axis, y_axis))
        return self._panels[-1]

    def legend(self, panel: Panel) -> None:
        """Name one panel's curves under the whole figure."""
        handles, labels = panel.axes.get_legend_handles_labels()
        self._figure.legend(
            handles, labels, loc="outside lower center", ncols=5, frameon=False, fontsize="small"
        )

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        return [row for panel in self._panels for row in panel.rows]

    def save(self, stem: Path) -> None:
        self._figure.savefig(stem.with_suffix(".png"), dpi=100)
        with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([COLUMNS, *self.rows])
