"""Taking a caller's signatures through a projection, to points that can be searched."""

from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.bits import how_to_unpack
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.projection import Stages as Stages  # stored pickles of modules look here
from mxl_torch._maps.stages import Affine, Unit
from mxl_torch.data.alignment import APPLIED_TWICE, as_dataset
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.tuning.tuned import tuning_of


def checked_rows(
    signatures: Any, width: int, owner: str, source: dict[str, Any] | None = None
) -> Dataset:
    """`as_dataset`, for an owner that takes ``width`` dimensions. One signature becomes one row."""
    rows = as_dataset(signatures, source, single=True)
    if owner == "metric" and "transformed" in rows.source.keys() - (source or {}).keys():
        raise ValueError(APPLIED_TWICE)
    if (found := rows.signatures.shape[1]) != width:
        message = f"the signatures have {found:,} dimensions, but the {owner} is for {width:,}"
        if tuning_of(source) and 2 * found == width:
            message = (
                f"the {owner} tuned the encoder's last block, and these {found:,} dimensions are "
                f"the frozen encoder's; give the Dataset itself, or read(path, like={owner})"
            )
        elif 8 * found == width and rows.signatures.dtype.kind in "iu":
            message += f"; if they are packed bits, {how_to_unpack()}"
        raise ValueError(message)
    return rows


def plain_projection(signatures: Rows, source: dict[str, Any], centred: bool = True) -> Projection:
    """Cosine distance for a network's signatures, and otherwise Euclidean.

    Centring saves digits, but would change the angles.
    """
    is_network = source.get("encoder", {}).get("name", "pixels") != "pixels"
    centre = np.median(signatures[:1000].astype(np.float64), 0) * (centred and not is_network)
    return Projection((Affine(torch.from_numpy(centre)), *[Unit()] * is_network))


def searchable(signatures: Rows, projection: Projection) -> Array:
    """Single-precision points whose squares stay within range."""
    points = projection.apply(signatures, torch.float32)
    if not max(points.max(), -points.min()) < 1e15:
        raise ValueError(
            "the signatures are too large to search in single precision; scale them down"
        )
    return points
