"""The paper's metric-learning objective on Fashion-MNIST: loss, rank and retrieval by trace bound.

The signatures are the demo's images on 32 principal components of unit variance, taken as they are.
At a bound of 10, 200 steps are too few to converge, so the loss rises there.
"""

from importlib.resources import files
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from experiments.paper import lab
from experiments.paper.lab import spread
from experiments.paper.plots import Plot
from mxl_torch import evaluate, fit, triplet_loss

BOUNDS = (0.1, 0.3, 1, 3, 10)
WEIGHTS = (0.0, 0.1)


def run(steps: int = 200, seeds: int = lab.SEEDS) -> lab.Results:
    with np.load(files("mxl_torch.data") / "sample/fashion-mnist.npz") as sample:
        train, test = (
            sample[f"{part}_images"].reshape(-1, 784) / 255 for part in ("train", "test")
        )
        labels, test_labels = sample["train_labels"], sample["test_labels"]
    variances, axes = np.linalg.eigh(np.cov(train, rowvar=False))
    axes = axes[:, -32:] / variances[-32:] ** 0.5
    train, test = train @ axes, test @ axes

    def measure(bound: float, weight: float, seed: int) -> list[float]:
        paper = {
            "form": "linear",
            "loss": "hinge",
            "identity_weight": weight,
            "max_trace": bound,
            "precondition": False,
        }
        length = {"steps": steps, "batch_size": 128, "lr": 2, "holdout": "none"}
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
    plot = Plot(2, 2)
    panels = [
        plot.panel(heading, "Trace bound", title, xscale="log")
        for heading, title in zip(("Loss", "Rank", "Ranking", "First hit"), titles, strict=True)
    ]
    plain = evaluate(test, test_labels, ks=[1])
    numbers: dict[str, Any] = {"Euclidean": plain}
    for weight in WEIGHTS:
        table = np.array(
            [
                [measure(bound, weight, seed) for seed in range(seeds)]
                for bound in tqdm(BOUNDS, "bounds", leave=False)
            ]
        )
        for column, panel in enumerate(panels):
            panel.curve(f"regulariser's weight {weight:g}", BOUNDS, table[:, :, column], marker="o")
        for bound, rows in zip(BOUNDS, table, strict=True):
            numbers[f"weight {weight:g}, bound {bound:g}"] = dict(
                zip(titles, map(spread, rows.T), strict=True)
            )
    for panel, key in zip(panels[2:], ("map@r", "recall@1"), strict=True):
        panel.guide("Euclidean", BOUNDS, 100 * plain[key])
    plot.legend(panels[2])
    return numbers, {"metric": plot}
