"""One self-contained HTML page on what a metric changes."""

import io
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import torch
from PIL import Image

from mxl_torch.cli.charts import data_uri, recall_chart, spectrum_chart
from mxl_torch.cli.comparison import CURVE, Comparison, unit_rows
from mxl_torch.data import Dataset
from mxl_torch.data.images.files import load_image, printable
from mxl_torch.inputs import Array
from mxl_torch.metric.summary import score_name, summary
from mxl_torch.retrieval import Index
from mxl_torch.storage import replacing

Pictures = Callable[[Dataset, int], Image.Image | None]
_NEIGHBOURS, _CLASSES, _RESAMPLES = 8, 5, 1000


def gain_intervals(gains: Array, seed: int = 0) -> Array:
    """``(2, scores)``: the 95% bootstrap interval of the mean of ``(queries, scores)`` gains.

    A gain is a difference on one query, so resampling the queries keeps the distances paired.
    """
    rng, count = np.random.default_rng(seed), len(gains)
    draws = (
        np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(_RESAMPLES)
    )
    return np.quantile([draw @ gains / count for draw in draws], [0.025, 0.975], axis=0)


def _from_file(dataset: Dataset, row: int) -> Image.Image | None:
    try:
        return None if dataset.files is None else load_image(dataset.files[row])
    except ValueError:  # signatures can outlive their images; the page then shows names alone
        return None


def write_report(
    path: Path, comparison: Comparison, title: str, pictures: Pictures = _from_file
) -> None:
    """Write the page. The comparison must have been scored with ``curve``."""
    scores, metric = comparison.scores, comparison.metric
    size = len(comparison.queries) - 1 if comparison.gallery is None else len(comparison.gallery)
    ks = [k for k in CURVE if k <= size]
    recalls = {name: [s.columns[f"recall@{k}"].mean() for k in ks] for name, s in scores.items()}
    page: dict[str, Any] = {
        "title": printable(title),
        "comparison": comparison,
        "names": [score_name(key) for key in comparison.keys],
        "means": {
            name: [s.columns[key].mean() for key in comparison.keys] for name, s in scores.items()
        },
        "recall_chart": recall_chart(ks, recalls),
        "headline": score_name(comparison.headline),
        "examples": _examples(comparison, pictures),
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
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["points"] = lambda value, sign="": f"{100 * value:{sign}.1f}"
    template = environment.from_string(
        files("mxl_torch.cli").joinpath("report.html").read_text("utf-8")
    )
    with replacing(path) as temporary:
        temporary.write_text(template.render(page), "utf-8", "backslashreplace")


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


def _examples(comparison: Comparison, pictures: Pictures) -> list[dict[str, Any]]:
    """Queries from across the range of gains, the worst included, with their neighbours."""
    queries, metric, scores = comparison.queries, comparison.metric, comparison.scores
    gallery = queries if comparison.gallery is None else comparison.gallery
    value = scores[comparison.baseline].columns[comparison.headline]
    if metric:
        value = scores["learned"].columns[comparison.headline] - value
    ranked = scores["euclidean"].rows[np.argsort(value, kind="stable")]
    places = {
        "Best": 1,
        "90th percentile": 0.9,
        "75th percentile": 0.75,
        "Median": 0.5,
        "25th percentile": 0.25,
        "Worst": 0,
    }
    chosen = {int(ranked[round(share * (len(ranked) - 1))]): name for name, share in places.items()}

    def tile(dataset: Dataset, row: int) -> dict[str, Any]:
        picture, buffer = pictures(dataset, row), io.BytesIO()
        if picture:
            picture.thumbnail((160, 160))
            picture.save(buffer, "JPEG", quality=88)
        return {
            "id": str(row if dataset.ids is None else dataset.ids[row]),
            "label": "" if dataset.labels is None else str(dataset.labels[row]),
            "picture": picture and data_uri("jpeg", buffer.getvalue()),
        }

    examples: list[dict[str, Any]] = [
        {"place": name, "query": tile(queries, row), "lists": {}} for row, name in chosen.items()
    ]
    spaces = {comparison.baseline: None, **({"learned": metric} if metric else {})}
    answers, asking = comparison.answers, np.array(list(chosen))
    hidden = 1 + (answers.ignored.counts(asking).max() if answers.ignored else 0)
    for name, space in spaces.items():
        place = unit_rows if name == "cosine" else np.asarray
        found = Index.build(place(gallery.signatures), space).search(
            place(queries.signatures[asking]), _NEIGHBOURS + hidden, backend=comparison.backend
        )
        rows, shown = found.rows.clip(0), found.rows >= 0
        answers.leave_out(shown, False, asking, rows)
        hits = answers.relevance.matches(asking, rows)
        for number, example in enumerate(examples):
            example["lists"][name.capitalize()] = [
                tile(gallery, rows[number, rank])
                | {"mark": "hit" if hits[number, rank] else "miss"}
                for rank in np.flatnonzero(shown[number])[:_NEIGHBOURS]
            ]
    return examples
