"""Whether large JPEGs are decoded at a half, a quarter or an eighth of their size.

That is several times faster, and changes a signature slightly. So the choice is part of the
encoder's record, and later queries follow it.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image

from mxl_torch._inputs.arrays import check_count
from mxl_torch.data.images.decoding import jpeg_side, quietly
from mxl_torch.data.images.models.interface import Encoder, Prepare

# In a record, the fewest pixels that a JPEG keeps on a side. Without it, none is reduced.
KEY = "jpeg_side"
_LEAST_SIDE, _MOST_SIDE, _FILES_SEEN = 448, 2048, 64


def as_recorded(encoder: Encoder, recorded: dict[str, Any]) -> Encoder:
    """The encoder, decoding as a record says."""
    if KEY not in recorded:
        return encoder
    return replace(encoder, record=encoder.record | {KEY: check_count(KEY, recorded[KEY])})


def suited_to(encoder: Encoder, files: list[str]) -> Encoder:
    """The encoder, reducing JPEGs if some of these are large and it would not see the loss."""
    with quietly():
        largest = max(map(jpeg_side, files[:: 1 + len(files) // _FILES_SEEN]), default=0)
    side = _enough(encoder.prepare) if largest >= 2 * _LEAST_SIDE else None
    return as_recorded(encoder, {KEY: side}) if side and largest >= 2 * side else encoder


def _enough(prepare: Prepare) -> int | None:
    """A side beyond which the preprocessing throws detail away, if a trial on noise shows one.

    One that crops without shrinking, or shrinks without averaging, has none.
    """
    rng = np.random.default_rng(0)

    def noise(side: int) -> Image.Image:
        return Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8))

    # The user's own preprocessing can raise anything, and can draw random numbers.
    with suppress(Exception), torch.random.fork_rng(devices=[]):
        side = max(_LEAST_SIDE, 2 * max(prepare(noise(_LEAST_SIDE)).shape[-2:]))
        if side > _MOST_SIDE:
            return None
        fine = noise(2 * side)
        full, halved, other = (
            torch.as_tensor(prepare(image)).double()
            for image in (fine, fine.reduce(2), noise(2 * side))
        )
        if full.shape == halved.shape and full.dist(halved) < 0.25 * full.dist(other):
            return side
    return None
