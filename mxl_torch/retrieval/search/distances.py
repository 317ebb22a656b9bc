"""What a faiss index makes of the Euclidean distance between the points that it is given."""

from enum import IntEnum
from typing import Any

import numpy as np

from mxl_torch.retrieval.search.backends import import_faiss


class Distance(IntEnum):
    """From the most faithful to the least."""

    EXACT = 0
    ROUNDED = 1
    ESTIMATED = 2
    UNIT = 3
    UNIT_ESTIMATED = 4
    OTHER = 5

    def then(self, other: "Distance") -> "Distance":
        """That of two parts of an index together."""
        both = max(self, other) == Distance.UNIT > min(self, other) > Distance.EXACT
        return Distance.UNIT_ESTIMATED if both else max(self, other)

    def described(self, name: str) -> str:
        """For points whose Euclidean distance has this name."""
        return {
            Distance.EXACT: f"{name} distance",
            Distance.ROUNDED: f"an estimate of the {name} distance",
            Distance.ESTIMATED: f"an estimate of the {name} distance",
            Distance.UNIT: "the distance between unit vectors, which ranks as cosine distance does",
            Distance.UNIT_ESTIMATED: "an estimate of the distance between unit vectors",
            Distance.OTHER: f"a distance of faiss's own, and not the {name} distance",
        }[self]


def distance_of(index: Any, unit: bool) -> Distance:
    """``unit`` says that the points have length 1 already."""
    faiss = import_faiss()
    index = faiss.downcast_index(index)
    if isinstance(index, faiss.IndexPreTransform):
        steps = (index.chain.at(number) for number in range(index.chain.size()))
        found = Distance.EXACT
        for step in map(faiss.downcast_VectorTransform, steps):
            found = found.then(_of_transform(step, unit))
            unit = isinstance(step, faiss.NormalizationTransform)
        return found.then(distance_of(index.index, unit))
    if isinstance(index, faiss.IndexIDMap):
        return distance_of(index.index, unit)
    if isinstance(index, faiss.IndexRefine):
        return distance_of(index.refine_index, unit)
    if isinstance(index, faiss.IndexHNSW | faiss.IndexNSG | faiss.IndexNNDescent):
        return distance_of(index.storage, unit)
    if isinstance(index, faiss.IndexFlat | faiss.IndexIVFFlat):
        return Distance.EXACT
    # Eight bits or more for each number move a distance by a fraction of a per cent.
    scalar = faiss.IndexScalarQuantizer | faiss.IndexIVFScalarQuantizer
    if isinstance(index, scalar) and index.code_size >= index.d:
        return Distance.ROUNDED
    counts_bits = isinstance(index, faiss.IndexLSH | faiss.IndexIVFSpectralHash)
    return Distance.OTHER if counts_bits else Distance.ESTIMATED


def _of_transform(step: Any, unit: bool) -> Distance:
    faiss = import_faiss()
    if isinstance(step, faiss.NormalizationTransform):
        return Distance.EXACT if unit else Distance.UNIT
    turns = isinstance(step, faiss.LinearTransform) and _is_rotation(step)
    if turns or isinstance(step, faiss.RemapDimensionsTransform):
        return Distance.EXACT if step.d_out >= step.d_in else Distance.ESTIMATED
    return Distance.OTHER


def _is_rotation(step: Any) -> bool:
    """faiss's own flag for this is wrong for a whitening that was read from a file."""
    matrix = import_faiss().vector_to_array(step.A)[: step.d_out * step.d_in]
    matrix = matrix.reshape(step.d_out, step.d_in)
    lines = matrix if step.d_out <= step.d_in else matrix.T
    return np.allclose(lines @ lines.T, np.eye(len(lines)), atol=1e-3)
