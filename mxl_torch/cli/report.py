"""One self-contained HTML page on what a metric changes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch.cli.charts import recall_chart, spectrum_chart
from mxl_torch.cli.comparison import CURVE, Comparison, unit_rows
from mxl_torch.cli.pages import thumbnail, tile, write_page
from mxl_torch.data import Dataset
from mxl_torch.metric.summary import score_name, summary
from mxl_torch.retrieval import Index

Pictures = Callable[[int], Image.Image]
_NEIGHBOURS, _CLASSES, _RESAMPLES = 8, 5, 1000
_MEANINGS = {
    "recall@1": "How often the first result is a match",
    "r_precision": "For a query with R matches, the share of its first R results that match",
    "map@r": "Like R-precision, but matches count more the earlier they come",
    "ndcg@10": "How good the first ten results are, against the best possible order",
    "mrr": "The mean of 1 divided by the place of the first match",
}


def gain_intervals(gains: Array, seed: int = 0) -> Array:
    """``(2, scores)``: the 95% bootstrap interval of the mean of ``(queries, scores)`` gains.

    A gain is a difference on one query, so resampling the queries keeps the distances paired.
    """
    rng, count = np.random.default_rng(seed), len(gains)
    draws = (
        np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(_RESAMPLES)
    )
    return np.quantile([draw @ gains / count for draw in draws], [0.025, 0.975], axis=0)


def write_report(
    path: Path,
    comparison: Comparison,
    title: str,
    remark: str = "",
    pictures: Pictures | None = None,
) -> None:
    """Write the page. The comparison must have been scored with ``curve``.

    ``pictures`` gives each row's image, for rows that search each other and have no files.
    """
    scores, metric = comparison.scores, comparison.metric
    size = len(comparison.queries) - 1 if comparison.gallery is None else len(comparison.gallery)
    ks = [k for k in CURVE if k <= size]
    recalls = {name: [s.columns[f"recall@{k}"].mean() for k in ks] for name, s in scores.items()}
    chosen, choice = _chosen(comparison)
    page: dict[str, Any] = {
        "comparison": comparison,
        "remark": remark,
        "scores": [
            {
                "name": score_name(key),
                "meaning": _MEANINGS.get(key)
                or f"How often a match is among the first {key.partition('@')[2]} results",
                "means": {name: own.columns[key].mean() for name, own in scores.items()},
            }
            for key in comparison.keys
        ],
        "recall_chart": recall_chart(ks, recalls),
        "choice": choice,
        "examples": _examples(comparison, chosen, pictures),
    }
    if metric:
        before, after = scores[comparison.baseline].columns, scores["learned"].columns
        gains = np.stack([after[key] - before[key] for key in comparison.keys], 1)
        weight = metric._projection.affine[-1].components
        spectrum = np.ones(metric.dim) if weight is None else torch.linalg.svdvals(weight).numpy()
        page |= {
            "gains": np.c_[gains.mean(0), gain_intervals(gains).T].tolist(),
            "spectrum_chart": spectrum_chart(spectrum**2),
            "classes": _classes(comparison),
            "fitting": summary(metric).splitlines() if metric.info else [],
        }
    write_page(path, "scores", title, **page)


def _classes(comparison: Comparison) -> dict[str, list[tuple[str, int, float, float]]]:
    """The name, queries and MAP@R before and after, of the classes at each end of the gains."""
    if comparison.queries.labels is None or comparison.headline != "map@r":
        return {}
    scores = comparison.scores
    names, codes, counts = np.unique(
        comparison.queries.labels[scores["learned"].rows], return_inverse=True, return_counts=True
    )
    before, after = (
        np.bincount(codes, scores[name].columns["map@r"]) / counts
        for name in (comparison.baseline, "learned")
    )
    rows = [
        (str(names[c]), counts[c], before[c], after[c])
        for c in np.argsort(before - after, kind="stable")
    ]
    best, worst = (
        rows[: min(_CLASSES, (len(rows) + 1) // 2)],
        rows[::-1][: min(_CLASSES, len(rows) // 2)],
    )
    lost = any(row[3] < row[2] for row in worst)
    return {"Gained most": best, "Lost most, or gained least" if lost else "Gained least": worst}


def _chosen(comparison: Comparison) -> tuple[dict[int, str], str]:
    """The places of some scored queries with a heading for each, and how they were chosen."""
    name, scores = score_name(comparison.headline), comparison.scores
    values = scores[comparison.baseline].columns[comparison.headline]

    def at(places: Array, shares: dict[str, float]) -> dict[int, str]:
        ranked = places[np.argsort(np.abs(values[places]), kind="stable")]
        picks = shares.items() if len(ranked) else ()
        return {int(ranked[round(share * (len(ranked) - 1))]): text for text, share in picks}

    if comparison.metric:
        values = scores["learned"].columns[comparison.headline] - values
    gains, losses = np.flatnonzero(values > 1e-9), np.flatnonzero(values < -1e-9)
    if not comparison.metric or not len(gains) + len(losses):
        shares = {"A good query": 0.75, "A poor query": 0.25, "A typical query": 0.5}
        chosen = at(np.arange(len(values)), shares)
        if comparison.metric:
            return chosen, f"The metric changes no query's {name}, so these stand for all."
        return chosen, f"These are at the median and the quartiles of the queries' {name}."
    chosen = at(gains, {"A large gain": 0.75, "A small gain": 0.25, "A typical gain": 0.5})
    chosen = dict(sorted(chosen.items(), key=lambda item: item[1] != "A typical gain"))
    chosen |= at(losses, {"A typical loss": 0.5, "The worst loss": 1})
    how = ["The gains shown are at the median and the quartiles of all gains."] * bool(len(gains))
    how += ["The losses shown are the median one and the worst."] * bool(len(losses))
    return chosen, (
        f"{name} rose for {len(gains):,} of the {len(values):,} queries, and fell for "
        f"{len(losses):,}. {' '.join(how)}"
    )


def _examples(
    comparison: Comparison, chosen: dict[int, str], pictures: Pictures | None
) -> list[dict[str, Any]]:
    """Those queries, with their neighbours before and after."""
    queries, metric, scores = comparison.queries, comparison.metric, comparison.scores
    gallery = queries if comparison.gallery is None else comparison.gallery
    asking = scores["euclidean"].rows[list(chosen)]

    def shown_as(dataset: Dataset, row: int, mark: str) -> dict[str, Any]:
        picture = {"picture": thumbnail(pictures(row))} if pictures else {}
        return tile(dataset, row, mark=mark, **picture)

    def figures(place: int) -> str:
        names = [comparison.baseline, *["learned"] * bool(metric)]
        values = (f"{100 * scores[name].columns[comparison.headline][place]:.0f}" for name in names)
        return f"{score_name(comparison.headline)} " + " \N{RIGHTWARDS ARROW} ".join(values)

    examples: list[dict[str, Any]] = [
        {
            "place": text,
            "figures": figures(place),
            "query": shown_as(queries, row, "query"),
            "lists": {},
        }
        for (place, text), row in zip(chosen.items(), asking, strict=True)
    ]
    spaces = {comparison.baseline: None, **({"learned": metric} if metric else {})}
    answer_key = comparison.answer_key
    hidden = 1 + (answer_key.ignored.counts(asking).max() if answer_key.ignored else 0)
    for name, space in spaces.items():
        place: Any = unit_rows if name == "cosine" else lambda rows: rows
        found = Index.build(place(gallery.signatures), space).search(
            place(queries.signatures[asking]), _NEIGHBOURS + hidden, backend=comparison.backend
        )
        rows, shown = found.rows.clip(0), found.rows >= 0
        answer_key.leave_out(shown, False, asking, rows)
        hits = answer_key.relevance.matches(asking, rows)
        for number, example in enumerate(examples):
            example["lists"][name.capitalize()] = [
                shown_as(gallery, rows[number, rank], "hit" if hits[number, rank] else "miss")
                for rank in np.flatnonzero(shown[number])[:_NEIGHBOURS]
            ]
    return examples
