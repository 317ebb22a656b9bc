"""The steps that a `Projection` is made of. A stage's buffers are its constructor's arguments."""

import torch
from torch import Tensor, nn


class Affine(nn.Module):
    """``(rows - mean) @ components.T``, or without components just the difference."""

    mean: Tensor
    components: Tensor | None

    def __init__(self, mean: Tensor, components: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("components", components)

    def forward(self, rows: Tensor) -> Tensor:
        centred, components = rows - self.mean, self.components
        return centred if components is None else centred.to(components.dtype) @ components.T


class Unit(nn.Module):
    """Rows scaled to a length of 1.

    A row of zeros has no direction. Left at the origin, it would be nearer to every query than
    most true neighbours are, so it gets the direction of ``(-1, ..., -1)``.
    """

    def forward(self, rows: Tensor) -> Tensor:
        largest = rows.detach().abs().amax(-1, keepdim=True)
        zero = largest == 0
        # Dividing by the largest entry first keeps the squares within range.
        rows = (rows / largest.masked_fill(zero, 1)).sub_(zero.to(largest.dtype))
        return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


class Waves(nn.Module):
    """``cos(x @ frequencies + phases)``, where ``x`` is as many of a row's first ones as fit."""

    frequencies: Tensor
    phases: Tensor

    def __init__(self, frequencies: Tensor, phases: Tensor) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("phases", phases)

    def forward(self, rows: Tensor) -> Tensor:
        return self.heights(rows)

    def heights(self, rows: Tensor) -> Tensor:
        first = rows[..., : self.frequencies.shape[0]].to(self.phases.dtype)
        return (first @ self.frequencies).add_(self.phases).cos()


class WaveEvidence(Waves):
    """Each row, followed by ``max(f, 0)^power``, where ``f`` is its waves times ``(m, c)`` weights.

    ``f`` says which of the training classes the row is of, and is short if it is of none. The
    power makes it fade faster.
    """

    weights: Tensor
    power: Tensor

    def __init__(self, frequencies: Tensor, phases: Tensor, weights: Tensor, power: Tensor) -> None:
        super().__init__(frequencies, phases)
        self.register_buffer("power", power)
        self.register_buffer("weights", weights)

    def forward(self, rows: Tensor) -> Tensor:
        found = (self.heights(rows) @ self.weights).clamp_min(0).pow(self.power)
        return torch.cat([rows.to(found.dtype), found], -1)


class Gaussians(nn.Module):
    """``exp(-sharpness * |row - landmark|^2)`` for each of ``(m, k)`` landmarks.

    Only stored metrics of versions 2 and 3 have this stage and the next.
    """

    landmarks: Tensor
    sharpness: Tensor

    def __init__(self, landmarks: Tensor, sharpness: Tensor) -> None:
        super().__init__()
        self.register_buffer("landmarks", landmarks)
        self.register_buffer("sharpness", sharpness)

    def forward(self, rows: Tensor) -> Tensor:
        return self.likeness(rows)

    def likeness(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.landmarks.dtype)
        squares = rows.square().sum(-1, keepdim=True) + self.landmarks.square().sum(-1)
        squares.add_(rows @ self.landmarks.T, alpha=-2)
        # The lower limit drops values that change nothing and would be slow denormal numbers.
        return squares.mul_(-self.sharpness).clamp(-40, 0).exp_()


class Evidence(Gaussians):
    """Each row, followed by ``f * |f|``, where ``f`` is its Gaussians times ``(m, c)`` weights.

    ``f`` says which of the training classes the row is of, and is short if it is of none. Times
    its own length, it fades faster.
    """

    weights: Tensor

    def __init__(self, landmarks: Tensor, sharpness: Tensor, weights: Tensor) -> None:
        super().__init__(landmarks, sharpness)
        self.register_buffer("weights", weights)

    def forward(self, rows: Tensor) -> Tensor:
        found = self.likeness(rows) @ self.weights
        found = found * torch.linalg.vector_norm(found, dim=-1, keepdim=True)
        return torch.cat([rows.to(found.dtype), found], -1)


# By their names in files.
STAGES: dict[str, type[nn.Module]] = {
    "affine": Affine,
    "unit": Unit,
    "waves": Waves,
    "wave_evidence": WaveEvidence,
    "gaussians": Gaussians,
    "evidence": Evidence,
}
