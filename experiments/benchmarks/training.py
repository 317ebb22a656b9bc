"""The step rules in real training, beside tuned Adam: a metric alone, and a network beneath one.

The loss is the mean triplet hinge on minibatches, and the metric's trace is at most 1.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from experiments.benchmarks.bench import REAL_SETS, load, publish
from experiments.benchmarks.rules import RULES, SEEDS
from mxl_torch import MXL, Mahalanobis, evaluate, param_groups, triplet_loss
from mxl_torch.data import ClassBalancedSampler
from mxl_torch.psd import factor

STEPS, BATCH, WIDTH, RATES = 300, 64, 96, (0.0003, 0.001, 0.003, 0.01)


class Factored(nn.Module):
    """`Mahalanobis` through a factor, with the bound met by dividing by the trace and a slack."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.root = nn.Parameter(torch.eye(size) * (size + 1) ** -0.5)
        self.slack = nn.Parameter(torch.tensor((size + 1) ** -0.5))

    @property
    def matrix(self) -> Tensor:
        return self.root.T @ self.root / (self.root.square().sum() + self.slack**2)

    def forward(self, rows: Tensor) -> Tensor:
        products = rows @ self.matrix @ rows.T
        return products.diagonal()[:, None] + products.diagonal() - 2 * products


class Task:
    """A set's first principal components, which keep their unlike spreads."""

    def __init__(self, name: str, deep: bool) -> None:
        (x, self.y), (test, self.labels) = load(name, "train"), load(name, "test")
        axes = np.linalg.eigh(np.cov(x.T)).eigenvectors[:, -WIDTH:]
        scale = 2 / ((x - x.mean(0)) @ axes).std()
        self.x, self.test = (
            torch.tensor((z - x.mean(0)) @ axes * scale).float() for z in (x, test)
        )
        self.deep = deep

    def trained(
        self, seed: int, scheduled: bool = False, rate: float = 0, **options: Any
    ) -> list[float]:
        """The loss on further training batches, and the test MAP@R. A ``rate`` is Adam's."""
        torch.manual_seed(seed)
        layers = [nn.Linear(WIDTH, 128), nn.ReLU(), nn.Linear(128, 32)] if self.deep else []
        network, size = nn.Sequential(*layers), 32 if self.deep else WIDTH
        model = nn.Sequential(network, distance := Factored(size) if rate else Mahalanobis(size))
        optimizer: torch.optim.Optimizer
        if rate:
            groups = [
                {"params": network.parameters()},
                {"params": distance.parameters(), "lr": rate},
            ]
            optimizer = torch.optim.Adam(groups, 1e-3)
        else:
            optimizer = MXL(param_groups(model), **options)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        sampler = ClassBalancedSampler(self.y, BATCH, seed=seed)

        def loss(step: int) -> Tensor:
            rows = sampler.batch(step)
            return triplet_loss(model(self.x[rows]), torch.tensor(self.y[rows]), reduction="mean")

        for step in range(STEPS):
            optimizer.zero_grad()
            loss(step).backward()
            optimizer.step()
            if scheduled:
                schedule.step()
        with torch.no_grad():
            points = network(self.test) @ factor(distance.matrix).T
            left = np.mean([loss(step).item() for step in range(STEPS, STEPS + 100)])
        return [float(left), 100 * evaluate(points, self.labels)["map@r"]]

    def scores(self, **how: Any) -> tuple[float, float]:
        """The means of `trained` over the seeds."""
        loss, quality = np.mean([self.trained(seed, **how) for seed in SEEDS], 0)
        return loss, quality

    def tuned_adam(self, scheduled: bool) -> tuple[float, float]:
        """The training loss alone chooses the rate."""
        return min(self.scores(scheduled=scheduled, rate=rate) for rate in RATES)


def main() -> None:
    methods = {"Default, with cosine": {"scheduled": True}} | RULES
    columns = {}
    for name, deep in ((name, deep) for deep in (False, True) for name in REAL_SETS):
        task = Task(name, deep)
        scores = [task.tuned_adam(False), task.tuned_adam(True)]
        scores += [task.scores(**how) for how in methods.values()]
        cells = [f"{loss:.4f}/{quality:.1f}" for loss, quality in scores]
        columns[f"{name}, {'network' if deep else 'metric'}"] = cells
    rows = list(zip(["Adam", "Adam, with cosine", *methods], *columns.values(), strict=True))
    publish("training", ["Loss/MAP@R", *columns], rows)


if __name__ == "__main__":
    main()
