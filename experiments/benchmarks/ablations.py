"""What MXL itself adds to `fit`: the metric that it chose, with MXL swapped out."""

import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

from experiments.benchmarks.bench import RESULTS
from experiments.benchmarks.methods import TOLD, Transform
from mxl_torch import fit

# Adam's rate on a factor that starts at the identity, for each unit of the rate that MXL would get.
ADAM_RATE = 0.01


def _record(x: np.ndarray, seed: int) -> Path:
    return RESULTS / "chosen" / f"{zlib.crc32(x[:100].tobytes()):08x}-{len(x)}-{seed}.json"


def best(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    """`fit`. What it chose is kept for the two methods below."""
    metric = fit(x, y, seed=seed, progress=False, **TOLD)
    _record(x, seed).parent.mkdir(parents=True, exist_ok=True)
    _record(x, seed).write_text(json.dumps(metric.info))
    return metric.transform


def _refit(x: np.ndarray, y: np.ndarray, seed: int, optimizer: type, **changes: Any) -> Transform:
    if not _record(x, seed).exists():
        best(x, y, seed)
    info = json.loads(_record(x, seed).read_text())
    settings = info["settings"] | {"holdout": TOLD.get("holdout", "auto")}
    with mock.patch("mxl_torch.metric.fitting.training.MXL", optimizer):
        return fit(x, y, progress=False, **settings | changes).transform


class Idle:
    """Takes MXL's place, and leaves the matrix at its start."""

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float, **_: Any) -> None:
        pass

    def step(self) -> None:
        pass


class AdamOnAFactor:
    """Takes MXL's place: the matrix is its start times ``L^T L``, and Adam trains ``L``."""

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float, **_: Any) -> None:
        [self.matrix] = parameters
        self.scale = float(self.matrix.detach()[0, 0])
        self.factor = torch.eye(len(self.matrix), requires_grad=True)
        self.adam = torch.optim.Adam([self.factor], ADAM_RATE * lr)

    @torch.no_grad()
    def step(self) -> None:
        self.factor.grad = self.scale * self.factor @ (self.matrix.grad + self.matrix.grad.T)
        self.adam.step()
        self.matrix.copy_(self.scale * self.factor.T @ self.factor)


def untrained(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    """The chosen form and preconditioning, at step 0."""
    return _refit(x, y, seed, Idle, holdout="none", steps=1, blend=0)


def under_adam(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    """The same under Adam. Its length, blend and evidence are chosen again."""
    searched = ("steps", "blend", "evidence")
    return _refit(x, y, seed, AdamOnAFactor, **dict.fromkeys(searched))
