"""Random waves, whose products follow a Gaussian kernel without keeping any of the rows.

These are the random Fourier features of Rahimi and Recht, "Random Features for Large-Scale Kernel
Machines" (2007), at right angles to each other as in Yu et al., "Orthogonal Random Features"
(2016).
"""

import numpy as np
import torch
from torch import Tensor

from mxl_torch._maps.geometry import tamed
from mxl_torch._maps.stages import Waves
from mxl_torch.metric.fitting.settings import Settings

_LEAST_SQUARE = 1e-3  # the points are of about unit size, so a spread below this is rounding


def random_waves(points: Tensor, settings: Settings) -> Waves:
    """Those for ``exp(-gamma * d^2 / mean d^2)``, where ``d`` is a distance among these points."""
    assert settings.gamma
    assert settings.landmarks
    rng, count, width = np.random.default_rng(settings.seed), settings.landmarks, points.shape[1]
    shape = -(-count // width), width, min(width, count)
    blocks = torch.linalg.qr(torch.from_numpy(rng.standard_normal(shape, np.float32))).Q
    axes = blocks.transpose(0, 1).flatten(1)[:, :count].double()
    mean_square = max(2 * float(tamed(points).var(0, correction=0).sum()), _LEAST_SQUARE)
    lengths = np.sqrt(rng.chisquare(width, count) * 2 * settings.gamma / mean_square)
    phases = rng.uniform(0, 2 * np.pi, count)
    return Waves((axes * torch.from_numpy(lengths)).contiguous(), torch.from_numpy(phases))
