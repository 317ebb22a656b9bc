"""Points in fewer bytes. What a point becomes depends on the metric, and never on its batch."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.geometry import tamed

# The bits of one number in each
DTYPES = {"float32": 32, "float16": 16, "int8": 8, "bits": 1}
# int8 reaches so many standard deviations either way.
_REACH, _ROUNDS = 5, 3


class Extent(NamedTuple):
    """The training points' mean, and their root mean square distance from it, if that is known."""

    centre: Array
    spread: float | None

    @classmethod
    def of(cls, points: Array) -> "Extent":
        points = tamed(torch.from_numpy(points.astype(np.float64))).numpy()
        return cls(points.mean(0), float(points.var(0).sum()) ** 0.5)

    def step(self) -> float:
        """The distance that a difference of 1 in int8 stands for."""
        if self.spread is None:
            raise ValueError(
                "this metric does not record how far its points spread, which int8 needs; "
                "fit it again, or use float16"
            )
        return _REACH * (self.spread or 1) / len(self.centre) ** 0.5 / 127


def check_dtype(dtype: Any) -> None:
    if not (isinstance(dtype, str) and dtype in DTYPES):
        raise ValueError(f"dtype must be one of {', '.join(map(repr, DTYPES))}; got {dtype!r}")


def item_bytes(rank: int, dtype: str) -> int:
    return -(-rank * DTYPES[dtype] // 8)


def compacted(points: Array, dtype: str, extent: Extent) -> Array:
    """``(n, rank)`` points in one of `DTYPES`. Bits are packed, eight to a ``uint8``."""
    if dtype.startswith("float"):
        if max(points.max(), -points.min()) > np.finfo(dtype).max:
            raise ValueError(f"the points are too large for {dtype}; use int8, which scales them")
        if extent.spread and extent.spread / points.shape[1] ** 0.5 < np.finfo(dtype).tiny:
            raise ValueError(f"the points are too small for {dtype}; use int8, which scales them")
        return points.astype(dtype, copy=False)
    blocks = []
    for piece in pieces(len(points), points.shape[1], 2**20):
        centred = points[piece] - extent.centre
        if dtype == "bits":
            centred = np.pad(centred, ((0, 0), (0, -points.shape[1] % 8)))
            blocks.append(np.packbits(_turned(centred) > 0, axis=1))
        else:
            blocks.append(
                (_turned(centred) / extent.step()).round().clip(-127, 127).astype(np.int8)
            )
    return np.concatenate(blocks)


def _turned(points: Array) -> Array:
    """A rotation that spreads every direction over all the numbers, so that none is wasted.

    Each round flips some signs, and takes the Hartley transform. Stored vectors depend on that.
    """
    for number in range(_ROUNDS):
        flips = np.frombuffer(hashlib.shake_128(bytes([number])).digest(points.shape[1]), np.uint8)
        spectrum = np.fft.fft(np.where(flips & 1, -points, points), norm="ortho")
        points = spectrum.real - spectrum.imag
    return points
