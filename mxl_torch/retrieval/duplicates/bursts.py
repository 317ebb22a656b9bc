"""Finding rows that come in bursts, such as several photos of one shelf.

A held-out row would find the rest of its burst, which a later query cannot. Rows of one burst
differ from their class's mean in the same way. So do the modes of any class, and what tells bursts
from those is that nearly every row has such a companion.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._maps.geometry import centred

_LEAST_CLASS = 12  # rows; a smaller class cannot show several bursts
_SAMPLE, _AT_ONCE = 2500, 1000  # the rows to decide by, and those of one class that are compared
_BEYOND_BURST = 24  # a row's neighbour of this rank is taken to be of another burst
# The cosine by which three rows in four have a companion ahead of that neighbour, beyond chance. It
# is 0.33 on the grocery photos, 0.23 on every second one of those, and up to 0.12 on messages and
# on photos that were taken one by one.
_LEAD = 0.18
# The mean cosine above which two sets of rows are one burst. Held-out grocery photos then score
# about as later ones do.
_ALIKE = 0.2


def bursts(signatures: Rows, rows: Array, classes: Array, seed: int) -> Array | None:
    """For each of these rows, the first of its burst; None if they do not come in bursts."""
    order = classes.argsort(kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(classes[order])) + 1)
    large = [places for places in members if len(places) >= _LEAST_CLASS]
    if len(large) < 2 or 2 * sum(map(len, large)) < len(rows):
        return None
    points, rng = centred(signatures, rows, balanced=True), np.random.default_rng(seed)

    def offsets(places: Array) -> Tensor:
        placed = points(rows[places])
        return normalize(placed - placed.mean(0))

    # The first rows of a large class, since a random few would part its bursts.
    sample = [large[number][:_AT_ONCE] for number in rng.permutation(len(large))]
    count = max(2, int(np.cumsum(list(map(len, sample))).searchsorted(_SAMPLE)))
    if _lead([offsets(places) for places in sample[:count]], rng) < _LEAD:
        return None
    found = rows.copy()
    for places in large:
        for piece in pieces(len(places), 1, _AT_ONCE):
            found[places[piece]] = rows[places[piece]][_clusters(offsets(places[piece]))]
    return found


def _lead(classes: list[Tensor], rng: np.random.Generator) -> float:
    """By how much more a row's nearest classmate stands out than the nearest of as many others."""
    every, start, leads = torch.cat(classes), 0, []
    for own in classes:
        others = np.delete(np.arange(len(every)), slice(start, start := start + len(own)))
        strangers = every[torch.from_numpy(rng.permutation(others)[: len(own) - 1])]
        depth = min(_BEYOND_BURST, len(own) // 2, len(strangers))
        near, chance = (
            products.topk(depth).values
            for products in ((own @ own.T).fill_diagonal_(-1), own @ strangers.T)
        )
        leads.append((near[:, 0] - near[:, -1]) - (chance[:, 0] - chance[:, -1]))
    return float(torch.cat(leads).quantile(0.25))


def _clusters(units: Tensor) -> Array:
    """Average linkage: for each unit vector, the first in its cluster.

    Two clusters' mean cosine is the product of their means. All that are each other's nearest merge
    in one round.
    """
    firsts = np.arange(len(units))
    while True:
        names, codes, sizes = np.unique(firsts, return_inverse=True, return_counts=True)
        means = units.new_zeros(len(names), units.shape[1])
        means.index_add_(0, torch.from_numpy(codes), units).div_(torch.from_numpy(sizes)[:, None])
        cosines, nearest = (a.numpy() for a in (means @ means.T).fill_diagonal_(-1).max(1))
        merging = (cosines > _ALIKE) & (nearest[nearest] == np.arange(len(names)))
        if not merging.any():
            return firsts
        firsts = np.where(merging, np.minimum(names, names[nearest]), names)[codes]
