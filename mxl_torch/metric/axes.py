"""The directions in which a sample of rows varies most."""

import numpy as np
import torch
from torch import Tensor


def principal_axes(sample: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """An orthonormal basis of the sample's span, or of its leading part by subspace iteration."""
    if len(sample) <= count:
        return torch.linalg.qr(sample.T).Q
    axes = torch.from_numpy(
        rng.standard_normal((sample.shape[1], min(count, sample.shape[1])), np.float32)
    ).to(sample.dtype)
    for _ in range(3):
        axes = torch.linalg.qr(sample.T @ (sample @ axes)).Q
    return axes
