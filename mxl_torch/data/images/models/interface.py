"""What every kind of encoder comes down to."""

import hashlib
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from mxl_torch._inputs.arrays import to_numpy
from mxl_torch._runtime.outputs import check_not_output
from mxl_torch.data.images.eight_bits import EightBits
from mxl_torch.data.images.tuning.last_block import LastBlock

Prepare = Callable[[Image.Image], Tensor]
READS_TEXT = "reads_text"  # in the record of an encoder that has a text tower


@dataclass(frozen=True)
class Encoder:
    """``prepare`` makes a tensor of one image, and ``network`` signatures of a batch of those.

    ``tensors`` is a hash of the network's weights. If it has a text tower, ``reader`` loads a
    function from texts to their signatures.
    """

    record: dict[str, Any]
    prepare: Prepare
    network: Callable[[Tensor], Any]
    tensors: str = ""
    reader: Callable[[], Callable[[list[str]], Tensor]] | None = None

    @cached_property
    def last_block(self) -> LastBlock | None:
        """The part that can be tuned, if it is a library's torch model and has one."""
        if self.record.get("custom") or not isinstance(self.network, nn.Module):
            return None
        return LastBlock.of(self.network, self.prepare(fixed_picture()))

    @cached_property
    def eight_bits(self) -> EightBits:
        """What rounds the network's products, and keeps its rounded weights."""
        return EightBits()


def resized(size: tuple[int, int], image: Image.Image) -> Tensor:
    """``(3, height, width)`` values in [0, 1], for a ``size`` of width and height."""
    pixels = np.array(image.resize(size, Image.Resampling.BILINEAR), np.float32)
    return torch.from_numpy(pixels.transpose(2, 0, 1) / np.float32(255))


def bounded(prepare: Prepare, crops: bool, aspect: int = 100) -> Prepare:
    """``prepare``, for images whose long side is first brought within ``aspect`` short ones.

    Most preprocessing enlarges the short side, which makes a thin strip fill the memory. If it then
    ``crops`` to the centre, cutting off the ends changes nothing; otherwise the strip is squeezed.
    """

    def within_bounds(image: Image.Image) -> Tensor:
        longest = aspect * min(image.size)
        if max(image.size) > longest and crops:
            left, top = (max(0, side - longest) // 2 for side in image.size)
            image = image.crop((left, top, image.width - left, image.height - top))
        elif max(image.size) > longest:
            size = min(image.width, longest), min(image.height, longest)
            image = image.resize(size, Image.Resampling.BILINEAR)
        return prepare(image)

    return within_bounds


def fixed_picture() -> Image.Image:
    """Smooth coloured waves, wider than high, so that a crop shows and a way of resizing hardly."""
    y, x = np.mgrid[:240, :320] / 100
    waves = np.stack([np.sin(3 * x * y + x), np.cos(4 * x**2 - y), np.sin(5 * y**2 + 2 * x)], 2)
    return Image.fromarray((waves * 80 + [170, 125, 85]).round().astype(np.uint8))


def hash_of(arrays: Iterable[Any]) -> str:
    """A mark of these values that is the same under any names, and in any order."""
    marks = (hashlib.sha256(np.ascontiguousarray(array).data).digest() for array in arrays)
    return hashlib.sha256(b"".join(sorted(marks))).hexdigest()[:16]


def weights_hash(network: nn.Module, without: Collection[str] = ()) -> str:
    state = network.state_dict()
    kept = (tensor for name, tensor in state.items() if name not in without)
    floats = (one for one in kept if isinstance(one, Tensor) and one.is_floating_point())
    return hash_of(to_numpy(tensor).ravel() for tensor in floats)


def digest(file: Path) -> str:
    check_not_output([file])
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def file_record(path: Path, files: Iterable[Path]) -> dict[str, str]:
    """Where a model is, and a mark that changes with any of its ``files``."""
    digests = sorted(map(digest, files))
    mark = (
        digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
    )
    return {"weights": str(path.absolute()), "weights_sha256": mark[:16]}
