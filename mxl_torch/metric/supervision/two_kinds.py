"""Noticing that matches join two kinds of rows, such as texts and images.

Rows that match usually resemble each other in every direction. Two kinds show as one direction in
which they lie opposite instead. It is sought in half of the classes, and must hold in the others.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.geometry import Points, principal_axes

# For any rows, numbers that are above 0 for one kind and below it for the other.
Kind = Callable[[Array], Array]
_ROWS, _AXES = 4000, 192  # the most rows to look at, and principal axes to look along
_LEAST_CLASSES = 12  # in fewer, chance could part the rows as kinds would
_LARGE_CLASS = 20  # rows; such a class has modes of its own


def kinds_in_classes(points: Points, rows: Array, codes: Array, seed: int) -> Kind | None:
    """`two_kinds`, if the classes are small."""
    sizes = np.bincount(codes)[codes]
    if sizes.max(initial=0) < 2 or np.median(sizes[sizes > 1]) >= _LARGE_CLASS:
        return None
    return two_kinds(points, rows, codes, seed)


def two_kinds(points: Points, rows: Array, codes: Array, seed: int) -> Kind | None:
    """What tells the kinds apart, if nearly every class among these rows has both."""
    rng, sizes = np.random.default_rng(seed), np.bincount(codes)
    order = rng.permutation(np.flatnonzero(sizes > 1))
    order = order[sizes[order].cumsum() <= _ROWS]
    if len(order) < _LEAST_CLASSES:
        return None
    halves = [np.flatnonzero(np.isin(codes, half)) for half in np.array_split(order, 2)]
    seen, fresh = (points(rows[half]) for half in halves)
    centre = seen.mean(0)
    axes = _axes(seen - centre, rng)
    reduced = ((seen - centre) @ axes).double()
    total = reduced.T @ reduced / len(reduced)
    within = _deviations(reduced, codes[halves[0]])
    within = within.T @ within / len(reduced)
    if not within.trace() > 0:
        return None
    # A faint gap stands out once the rows are whitened, and a wide one as they are.
    for shrinkage in (0.1, 1.0):
        scale = ((1 - shrinkage) * total.diagonal() + shrinkage * total.diagonal().mean()).rsqrt()
        values, vectors = torch.linalg.eigh(scale[:, None] * within * scale)
        direction = axes @ (scale * vectors[:, -1]).float()
        border = _border(((seen - centre) @ direction).numpy())
        alone = len(values) < 2 or bool(values[-1] > 4 * values[-2])
        if _parts(((fresh - centre) @ direction).numpy() - border, codes[halves[1]], alone):
            return _kind(points, centre, direction, border)
    return None


def _kind(points: Points, centre: Tensor, direction: Tensor, border: float) -> Kind:
    def kind(rows: Array) -> Array:
        blocks = (points(rows[piece]) for piece in pieces(len(rows), len(centre)))
        return np.concatenate([((block - centre) @ direction).numpy() - border for block in blocks])

    return kind


def _axes(centred: Tensor, rng: np.random.Generator) -> Tensor:
    """The leading principal axes, and few enough for the rows to fix a direction among them."""
    count = min(_AXES, centred.shape[1], max(2, len(centred) // 8))
    axes = principal_axes(centred, count, rng)
    reduced = (centred @ axes).double()
    return axes @ torch.linalg.eigh(reduced.T @ reduced).eigenvectors.float()


def _deviations(points: Tensor, codes: Array) -> Tensor:
    """Each point less the mean of its class."""
    _, inverse, sizes = map(
        torch.from_numpy, np.unique(codes, return_inverse=True, return_counts=True)
    )
    sums = points.new_zeros(len(sizes), points.shape[1]).index_add_(0, inverse, points)
    return points - (sums / sizes[:, None])[inverse]


def _border(values: Array) -> float:
    """The value that cuts the others into the two tightest sets."""
    values, below = np.sort(values.astype(np.float64)), np.arange(1, len(values))
    between = (values - values.mean()).cumsum()[:-1] ** 2 / (below * below[::-1])
    return float(values[between.argmax() : between.argmax() + 2].mean())


def _parts(values: Array, codes: Array, alone: bool) -> bool:
    """Whether the values' signs part the classes as kinds would. ``alone``: it is the only gap."""
    _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    above = np.bincount(codes, values > 0)
    # In at most half of the classes would chance give one kind exactly one row.
    single = max((above == 1).mean(), (sizes - above == 1).mean())
    if np.median(sizes) <= 3 and single >= max(0.75, 0.5 + 1.75 / len(sizes) ** 0.5):
        return True
    if not alone or ((above > 0) & (above < sizes)).mean() < 0.9:
        return False
    low, high = values[values <= 0], values[values > 0]
    return bool(high.mean() - low.mean() > 3 * (high.std() + low.std()))
