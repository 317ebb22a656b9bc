"""A first look at signatures, before anything is learned: as points, and their main axes."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mxl_torch._inputs.arrays import Array, Rows, pieces

# Any rows of the signatures, as points.
Points = Callable[[Array], Tensor]
_SKETCH_WIDTH = 256
_USUAL_ROWS = 200  # enough to tell where most rows lie
_WILD = 30  # times as far out as nine rows in ten, as a code for a missing value puts a row


def centred(signatures: Rows, rows: Array, balanced: bool) -> Points:
    """Points of about unit spread, whose distances are the signatures' own.

    If ``balanced``, no feature is much louder than most, and wide rows are folded into sums of
    randomly signed features, which keeps their distances to within a few per cent.
    """
    rng, width = np.random.default_rng(0), signatures.shape[1]
    sample = signatures[rows[:: 1 + len(rows) * width // 2**21]].astype(np.float64)
    mean = sample[0] + (sample - sample[0]).mean(0)
    unit = np.abs(sample - mean).max() or 1
    scale = np.full(width, 1 / unit)
    if balanced and (spread := ((sample - mean) / unit).std(0)).any():
        scale *= rng.choice([-1, 1], width) / spread.clip(3 * np.median(spread[spread > 0]))
    folded = min(width, _SKETCH_WIDTH) if balanced else width

    def points(rows: Array) -> Tensor:
        result = torch.empty(len(rows), folded, dtype=torch.float32, device="cpu")
        for piece in pieces(len(rows), width, 2**19):
            block = torch.from_numpy((signatures[rows[piece]] - mean) * scale).clamp(-1e15, 1e15)
            result[piece] = pad(block, (0, -width % folded)).unflatten(1, (-1, folded)).sum(1)
        return result

    return points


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


def usual_place(points: Tensor) -> tuple[Tensor, float]:
    """The median of some of the points, and the distance from it within which nine in ten lie."""
    sample = points[:: 1 + len(points) // _USUAL_ROWS]
    centre = sample.median(0).values
    offsets = sample - centre
    unit = float(offsets.abs().amax(1).quantile(0.9, interpolation="lower")) or 1  # keeps the range
    return centre, unit * float((offsets / unit).norm(dim=1).quantile(0.9, interpolation="lower"))


def tamed(points: Tensor) -> Tensor:
    """The points, with any wild ones drawn in among the others, whose statistics they would be."""
    centre, size = usual_place(points)
    reach = ((points - centre) / (size or 1)).norm(dim=1, keepdim=True)
    if not (size and (wild := reach > _WILD).any()):
        return points
    return torch.where(wild, centre + ((points - centre) / reach).nan_to_num(), points)


def gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``. Only the strips on and above the diagonal are computed."""
    width = rows.shape[1]
    result = rows.new_empty(width, width)
    for strip in pieces(width, 1, 256):
        result[strip, strip.start :] = rows[:, strip].T @ rows[:, strip.start :]
        result[strip.stop :, strip] = result[strip, strip.stop :].T
    return result
