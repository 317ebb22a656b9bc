"""Searching images by words, which the encoder places among their signatures.

Only the angle between a text and an image means anything, and a metric that was learned on images
spoils it. So an index keeps the signatures, if its encoder also reads text.
"""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import normalize

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch.data.images.models.interface import READS_TEXT
from mxl_torch.data.images.records import encoder_name


def reads_words(source: dict[str, Any]) -> bool:
    return bool(source.get("encoder", {}).get(READS_TEXT))


def check_reads_words(source: dict[str, Any]) -> None:
    if not reads_words(source):
        record = source.get("encoder")
        cause = f"its encoder is {encoder_name(record)}" if record else "it records no encoder"
        raise ValueError(
            f"the index cannot be searched by words: {cause}. Encode the images with a model that "
            "has a text tower, such as google/siglip-base-patch16-224, and fit and index those"
        )


def as_texts(text: Any) -> list[str]:
    texts = [text] if isinstance(text, str) else text
    texts = list(texts) if isinstance(texts, list | tuple | np.ndarray) else []
    if not texts or not all(isinstance(one, str) and one.strip() for one in texts):
        raise ValueError(f"text must be some words, or a list of such; got {str(text)[:60]!r}")
    return texts


@torch.autocast("cpu", enabled=False)
def nearest_by_angle(items: Rows, texts: Array, k: int, mask: Array | None) -> tuple[Array, Array]:
    """Squared distances between unit vectors, and rows, each ``(texts, k)``."""
    queries = normalize(torch.from_numpy(texts))
    best, rows = queries[:, :0], torch.zeros(len(texts), 0, dtype=torch.int64, device="cpu")
    for piece in pieces(len(items), max(texts.shape), 2**20):
        cosines = queries @ normalize(torch.from_numpy(items[piece]).float()).T
        more = torch.arange(piece.start, piece.stop, device="cpu").expand(len(texts), -1)
        if mask is not None:
            cosines, more = (side[:, torch.from_numpy(mask[piece])] for side in (cosines, more))
        best, order = torch.cat([best, cosines], 1).sort(descending=True, stable=True)
        best, rows = best[:, :k], torch.cat([rows, more], 1).gather(1, order[:, :k])
    return (2 - 2 * best.double()).numpy(), rows.numpy()
