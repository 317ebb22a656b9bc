"""The step rules in real training, beside tuned Adam: a metric alone, and a network beneath one.

The loss is the triplet hinge on minibatches, and the metric's trace is at most 1.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from experiments.benchmarks.bench import REAL_SETS, load, publish
from experiments.benchmarks.rules import RULES, SEEDS, cosine
from mxl_torch import MXL, Mahalanobis, evaluate, param_groups, triplet_loss
from mxl_torch.data import ClassBalancedSampler
from mxl_torch.psd import factor

STEPS, BATCH, WIDTH, RATES = 300, 64, 96, (0.001, 0.003, 0.01, 0.03)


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

    def trained(self, seed: int, scheduled: bool, rate: float = 0, **options: Any) -> list[float]:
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
        after, sampler = (
            cosine(optimizer, STEPS, scheduled),
            ClassBalancedSampler(self.y, BATCH, seed=seed),
        )

        def loss(step: int) -> Tensor:
            rows = sampler.batch(step)
            return triplet_loss(model(self.x[rows]), torch.tensor(self.y[rows]))

        for step in range(STEPS):
            optimizer.zero_grad()
            loss(step).backward()
            optimizer.step()
            after()
        with torch.no_grad():
            points = network(self.test) @ factor(distance.matrix).T
            left = np.mean([loss(step).item() for step in range(STEPS, STEPS + 100)])
        return [float(left), 100 * evaluate(points, self.labels)["map@r"]]


def main() -> None:
    columns: dict[str, dict[str, str]] = {}
    for name, deep in ((name, deep) for deep in (False, True) for name in REAL_SETS):
        task = Task(name, deep)
        rate = min(RATES, key=lambda rate, task=task: task.trained(SEEDS[0], True, rate)[0])
        methods = {"Adam on a factor, tuned, with cosine": {"scheduled": True, "rate": rate}}
        for rule, options in RULES.items():
            methods[rule] = {"scheduled": False, **options}
            methods[f"{rule}, with cosine"] = {"scheduled": True, **options}
        columns[f"{name}, {'network' if deep else 'metric'}"] = {
            method: "{:.4f} / {:.1f}".format(*np.mean([task.trained(s, **how) for s in SEEDS], 0))
            for method, how in methods.items()
        }
    rows = [[method, *(cells[method] for cells in columns.values())] for method in methods]
    publish("training", ["Loss / MAP@R", *columns], rows)


if __name__ == "__main__":
    main()
