"""Minibatch losses on a ``(B, B)`` matrix of distances.

A batch with nothing to compare gives a loss of 0 and a zero gradient.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from mxl_torch._inputs.arrays import check_count, class_codes
from mxl_torch._inputs.labels import as_classes
from mxl_torch.metric.contrasts import (
    PENALTIES,
    REDUCTIONS,
    Contrasts,
    Penalty,
    imprecision,
    log_rank,
    miss_chance,
    penalty_loss,
)
from mxl_torch.psd.spectral import working_dtype


def triplet_loss(
    distances: Tensor,
    labels: Any = None,
    margin: float = 1.0,
    *,
    triplets: Any = None,
    penalty: str | Penalty = "hinge",
    reduction: str = "violating",
) -> Tensor:
    """The penalty of ``d(anchor, positive) - d(anchor, negative) + margin``, over triplets.

    Args:
        distances: ``(B, B)``, as from `Mahalanobis` or `Cosine`.
        labels: ``(B,)`` classes. Every valid triplet of the batch is used.
        margin: How much farther than the positive the negative should be.
        triplets: Instead of labels, ``(T, 3)`` rows of anchor, positive and negative, or a tuple
            of three index tensors as pytorch-metric-learning's miners give.
        penalty: ``"hinge"``, ``"squared_hinge"``, ``"logistic"``, or an elementwise function. With
            labels, the hinge needs memory for ``B^2`` values and the others for every triplet.
        reduction: ``"violating"`` averages over the triplets with a positive penalty, ``"mean"``
            over all of them, and ``"sum"`` adds. The last two keep a convex penalty convex.

    Returns:
        A scalar.

    Raises:
        ValueError: The distances are not square, the labels or triplets do not fit them, both or
            neither are given, or an option is unknown.

    Examples:
        >>> distances = torch.tensor([[0.0, 2.0, 1.0], [2.0, 0.0, 9.0], [1.0, 9.0, 0.0]])
        >>> triplet_loss(distances, ["a", "a", "b"])
        tensor(2.)
    """
    if not callable(penalty) and penalty not in PENALTIES:
        raise ValueError(f"penalty must be a function or one of {list(PENALTIES)}, got {penalty!r}")
    if reduction not in REDUCTIONS:
        raise ValueError(f"reduction must be one of {list(REDUCTIONS)}, got {reduction!r}")
    if not math.isfinite(margin):
        raise ValueError(f"margin must be finite, got {margin}")
    if (labels is None) == (triplets is None):
        raise ValueError("give either labels or triplets")
    batch = _by_class(distances, labels) if triplets is None else _by_triplet(distances, triplets)
    return penalty_loss(
        batch, penalty if callable(penalty) else PENALTIES[penalty], margin, reduction
    )


def rank_loss(distances: Tensor, labels: Any, *, max_positives: int | None = None) -> Tensor:
    """The mean over anchors and positives of ``log(1 + sum_n softplus(d_ap - d_an))``.

    The sum is a soft rank, and its logarithm weights the top of the ranking most. Time and memory
    grow as ``B^2`` times the positives of an anchor, which ``max_positives`` limits.

    Args:
        distances: ``(B, B)``, as from `Mahalanobis` or `Cosine`.
        labels: ``(B,)`` classes.
        max_positives: The most positives to use for each anchor; by default, all.

    Returns:
        A scalar.

    Raises:
        ValueError: The distances are not square, or the labels do not fit them.

    Examples:
        >>> rank_loss(torch.ones(3, 3), [0, 0, 1]).expm1().exp()
        tensor(2.)
    """
    return log_rank(_by_class(distances, labels, max_positives))


def precision_loss(distances: Tensor, labels: Any, *, max_positives: int | None = None) -> Tensor:
    """The mean over anchors and positives of ``w / (w + R / 3)``: a smooth one minus MAP@R.

    ``w = sum_n sigmoid(d_ap - d_an)`` counts the negatives ahead of the positive, and ``R`` is the
    anchor's number of positives in the batch. `fit` uses it for ``target="map"``.

    Args:
        distances: ``(B, B)``, as from `Mahalanobis` or `Cosine`.
        labels: ``(B,)`` classes.
        max_positives: The most positives to use for each anchor; by default, all.

    Returns:
        A scalar.

    Raises:
        ValueError: The distances are not square, or the labels do not fit them.

    Examples:
        >>> precision_loss(torch.ones(3, 3), [0, 0, 1])
        tensor(0.6000)
    """
    return imprecision(_by_class(distances, labels, max_positives))


def neighbour_loss(distances: Tensor, labels: Any) -> Tensor:
    """The chance that a neighbour drawn with weight ``exp(-distance)`` has another class.

    It is a smooth one minus Recall@1. `fit` uses it for ``target="nearest"``.

    Args:
        distances: ``(B, B)``, as from `Mahalanobis` or `Cosine`.
        labels: ``(B,)`` classes.

    Returns:
        A scalar.

    Raises:
        ValueError: The distances are not square, or the labels do not fit them.

    Examples:
        >>> neighbour_loss(torch.ones(3, 3), [0, 0, 1])
        tensor(0.5000)
    """
    return miss_chance(_by_class(distances, labels))


def _checked(distances: Tensor) -> Tensor:
    if distances.ndim != 2 or distances.shape[0] != distances.shape[1]:
        raise ValueError(
            f"distances must have shape (B, B), got {tuple(distances.shape)}; "
            "pass the signatures through Mahalanobis first"
        )
    if (
        len(distances)
        and (distances[0] < 0).any()
        and not distances[0].allclose(distances[:, 0], 0.05, 0.05)
    ):
        warnings.warn(
            "distances has negative entries and is not symmetric; if these are signatures, "
            "pass them through Mahalanobis first",
            stacklevel=4,
        )
    return distances.to(working_dtype(distances.dtype))


def _by_class(distances: Tensor, labels: Any, most: int | None = None) -> Contrasts:
    distances = _checked(distances)
    if not (
        isinstance(labels, Tensor)
        and labels.dtype == torch.int64
        and labels.shape == distances.shape[:1]
    ):
        labels = torch.from_numpy(class_codes(as_classes(labels, len(distances))))
    if most is not None:
        check_count("max_positives", most)
    labels = labels.to(distances.device)
    return Contrasts.from_matches(distances, labels[:, None] == labels, most)


def _by_triplet(distances: Tensor, triplets: Any) -> Contrasts:
    distances = _checked(distances)
    if isinstance(triplets, tuple) and triplets and isinstance(triplets[0], Tensor):
        triplets = torch.stack(triplets, -1)
    rows = torch.as_tensor(triplets, device=distances.device)
    if rows.numel() and (rows.ndim != 2 or rows.shape[1] != 3 or rows.is_floating_point()):
        raise ValueError(f"triplets must be integers of shape (T, 3), got {tuple(rows.shape)}")
    if ((rows < 0) | (rows >= len(distances))).any():
        raise ValueError(f"triplets must hold row numbers from 0 to {len(distances) - 1}")
    anchor, positive, negative = rows.long().reshape(-1, 3).T
    return Contrasts.from_pairs(distances[anchor, positive], distances[anchor, negative, None])
