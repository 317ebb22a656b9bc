"""A tuned encoder as one module, to be exported."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array
from mxl_torch.data.images.embedding import tuned_tail
from mxl_torch.data.images.models.interface import Encoder

_PROBES = 6


class FromPixels(nn.Module):
    """From prepared images to tuned signatures, in single precision."""

    def __init__(self, encoder: Encoder, tuning: str) -> None:
        super().__init__()
        self.tail, self.network, self._encoder = (
            tuned_tail(encoder, tuning),
            encoder.network,
            encoder,
        )

    def forward(self, pixels: Tensor) -> Tensor:
        block = self._encoder.last_block
        assert block
        with block.listening():
            frozen = self.network(pixels).flatten(1)
        return torch.cat([frozen, self.tail(block.heard())], 1)

    @torch.no_grad()
    def probes(self) -> tuple[Array, Array]:
        """Some prepared pictures of coloured blots, and their signatures."""
        rng = np.random.default_rng(0)
        blots = (rng.integers(256, size=(2**n, 2**n, 3), dtype=np.uint8) for n in range(_PROBES))
        pictures = (Image.fromarray(colours).resize((256, 256)) for colours in blots)
        pixels = torch.stack(list(map(self._encoder.prepare, pictures)))
        return pixels.numpy(), self(pixels).numpy()
