"""The paper's metric-learning objective on Fashion-MNIST: loss, rank and retrieval by trace bound.

The signatures are the demo's images on 32 principal components of unit variance, taken as they are.
"""

from importlib.resources import files
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from experiments.paper.lab import Lab, band, panels, spread
from mxl_torch import evaluate, fit, triplet_loss

BOUNDS = (0.1, 0.3, 1, 3, 10)
WEIGHTS = (0.0, 0.1)


def run(lab: Lab) -> dict[str, Any]:
    with np.load(files("mxl_torch.data") / "sample/fashion-mnist.npz") as sample:
        train, test = (
            sample[f"{part}_images"].reshape(-1, 784) / 255 for part in ("train", "test")
        )
        labels, test_labels = sample["train_labels"], sample["test_labels"]
    variances, axes = np.linalg.eigh(np.cov(train, rowvar=False))
    axes = axes[:, -32:] / variances[-32:] ** 0.5
    train, test = train @ axes, (test @ axes)[: 200 if lab.quick else None]
    test_labels = test_labels[: len(test)]

    def measure(bound: float, weight: float, seed: int) -> list[float]:
        paper = {
            "form": "linear",
            "loss": "hinge",
            "identity_weight": weight,
            "max_trace": bound,
            "precondition": False,
        }
        length = {"steps": 2 if lab.quick else 200, "batch_size": 128, "lr": 2, "holdout": "none"}
        metric = fit(train, labels, seed=seed, progress=False, **paper, **length)
        points = metric.transform(torch.tensor(train[:500]))
        loss = triplet_loss(torch.cdist(points, points) ** 2, labels[:500], reduction="mean")
        shares = (torch.linalg.eigvalsh(metric.matrix).flip(0) / metric.matrix.trace()).cumsum(0)
        scores = evaluate(metric.transform(test), test_labels, ks=[1], backend="torch")
        return [
            loss.item(),
            int((shares < 0.95).sum()) + 1,
            100 * scores["map@r"],
            100 * scores["recall@1"],
        ]

    titles = [
        "Mean hinge loss",
        "Directions with 95% of the trace",
        "Test MAP@R, %",
        "Test Recall@1, %",
    ]
    figure, plots = panels(2, 2, sharex=True)
    plain = evaluate(test, test_labels, ks=[1])
    numbers: dict[str, Any] = {"Euclidean": plain}
    for weight in WEIGHTS:
        table = np.array(
            [
                [measure(bound, weight, seed) for seed in lab.seeds]
                for bound in tqdm(BOUNDS, "bounds", leave=False)
            ]
        )
        for column, (panel, title) in enumerate(zip(plots, titles, strict=True)):
            band(panel, BOUNDS, table[:, :, column], f"regulariser's weight {weight:g}", marker="o")
            panel.set(title=title, xscale="log", xlabel="Trace bound" * (column > 1))
        for bound, rows in zip(BOUNDS, table, strict=True):
            numbers[f"weight {weight:g}, bound {bound:g}"] = dict(
                zip(titles, map(spread, rows.T), strict=True)
            )
    for panel, key in zip(plots[2:], ("map@r", "recall@1"), strict=True):
        panel.axhline(100 * plain[key], ls="--", lw=1, color="black", label="Euclidean")
    figure.legend(
        *plots[2].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    lab.save(figure, "metric")
    return numbers
