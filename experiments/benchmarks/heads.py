"""What a search engineer would try first on frozen embeddings: whitening, or a small head.

All give unit vectors, and each has one setting for every set.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from experiments.benchmarks.methods import Transform, mixed_units
from mxl_torch.data import ClassBalancedSampler

HIDDEN = 512


def whitening(x: np.ndarray, y: np.ndarray, seed: int, shrinkage: float) -> Transform:
    """Unit vectors, centred, whitened by the shrunk within-class covariance, and normalised."""
    offset, spread = (x.mean(0), x.std(0)) if mixed_units(x) else (0, 1)

    def unit(z: np.ndarray) -> Tensor:
        return normalize(torch.tensor((z - offset) / spread).double())

    rows, labels = unit(x), torch.tensor(y)
    sums = rows.new_zeros(y.max() + 1, x.shape[1]).index_add_(0, labels, rows)
    values, axes = torch.linalg.eigh((rows - (sums / labels.bincount()[:, None])[labels]).T.cov())
    mean, weight = (
        rows.mean(0),
        axes / ((1 - shrinkage) * values + shrinkage * values.mean()).sqrt(),
    )
    return lambda z: normalize((unit(z) - mean) @ weight).numpy()


def contrastive_loss(outputs: Tensor, labels: Tensor, temperature: float) -> Tensor:
    """The supervised contrastive loss of Khosla et al. (2020)."""
    unit, itself = normalize(outputs), torch.eye(len(labels), dtype=torch.bool)
    chances = (unit @ unit.T / temperature).masked_fill(itself, -1e9).log_softmax(1)
    positive = (labels[:, None] == labels) & ~itself
    return -((chances * positive).sum(1) / positive.sum(1).clamp_min(1)).mean()


class Residual(nn.Module):
    """A linear layer, plus a branch of ReLU units that starts at zero."""

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        self.linear, self.branch = linear, _mlp(linear.in_features, linear.out_features)
        for parameter in self.branch[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, rows: Tensor) -> Tensor:
        return self.linear(rows) + self.branch(rows)


def _mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, outputs))


def _principal_layer(rows: Tensor) -> nn.Linear:
    axes = torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -512:]
    layer = nn.Linear(*axes.shape, bias=False)
    layer.weight.data.copy_(axes.T)
    return layer


# How to make each head from the training rows, and its steps, learning rate and temperature.
HEADS = {
    "linear": (_principal_layer, 300, 1e-3, 0.07),
    "residual": (lambda rows: Residual(_principal_layer(rows)), 300, 1e-3, 0.07),
    "mlp": (lambda rows: _mlp(rows.shape[1], 128), 600, 2e-3, 0.1),
}


def head(x: np.ndarray, y: np.ndarray, seed: int, kind: str) -> Transform:
    """AdamW with a cosine schedule, on centred features of unit mean spread."""
    torch.manual_seed(seed)
    make, steps, lr, temperature = HEADS[kind]
    mean, spread = x.mean(0), x.std(0) if mixed_units(x) else x.std(0).mean()
    points, labels = torch.tensor((x - mean) / spread).float(), torch.tensor(y)
    network = make(points)
    optimizer = torch.optim.AdamW(network.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in ClassBalancedSampler(y, 256, per_class=4, batches=steps, seed=seed):
        optimizer.zero_grad()
        contrastive_loss(network(points[rows]), labels[rows], temperature).backward()
        optimizer.step()
        schedule.step()
    network.requires_grad_(False)
    return lambda z: normalize(network(torch.tensor((z - mean) / spread).float())).numpy()
