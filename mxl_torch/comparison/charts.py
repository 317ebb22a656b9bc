"""The report's plots, as embedded images. They hold no text of the user's."""

import io
from itertools import chain, cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mxl_torch._inputs.arrays import Array
from mxl_torch._reports.pages import data_uri

_COLOURS = {"euclidean": "#6b7280", "cosine": "#d97706", "frozen": "#0d9488", "learned": "#1d4ed8"}
_OF_NAMES = ("#1d4ed8", "#0d9488", "#be185d", "#7c3aed", "#65a30d", "#92400e", "#0ea5e9", "#111827")


def colours(names: list[str], named: list[str]) -> dict[str, str]:
    """One for each distance. Those that the caller ``named`` take theirs in turn."""
    usual = _OF_NAMES if named else [_COLOURS[name] for name in names[2:]]
    plain = [*_COLOURS.values()][:2] if len(names) > len(named) else []
    return dict(zip(names, chain(plain, cycle(usual)), strict=False))


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(4.8, 3.1), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def _embedded(axes: Axes) -> str:
    buffer, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return data_uri("svg+xml", buffer.getvalue())


def recall_chart(ks: list[int], recalls: dict[str, list[float]], colours: dict[str, str]) -> str:
    """Recall@k against k for each distance. The page has the legend."""
    axes = _axes("k", "Recall@k, %")
    for name, values in recalls.items():
        axes.plot(ks, 100 * np.array(values), "o-", ms=4, color=colours[name])
    axes.set_xscale("log")
    axes.set_ylim(min(axes.get_ylim()[0], 99), min(axes.get_ylim()[1], 100.3))
    axes.set_xticks(ks, [str(k) for k in ks])
    axes.minorticks_off()
    return _embedded(axes)


def spectrum_chart(eigenvalues: Array) -> str:
    """The metric's eigenvalues, largest first."""
    axes = _axes("Direction", "Eigenvalue / largest")
    shares = np.maximum(eigenvalues / (eigenvalues.max() or 1), 1e-8)
    axes.loglog(np.arange(1, len(shares) + 1), shares, ".-", color=_COLOURS["learned"])
    ticks = [tick for tick in (1, 3, 10, 30, 100, 300, 1000, 10_000) if tick <= len(shares)]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set_xticks([], minor=True)
    return _embedded(axes)
