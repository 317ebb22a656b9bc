"""Noticing rows that come in bursts, such as several photos of one shelf.

A held-out row then finds the rest of its burst, which a later query cannot. The sign is that nearly
every row differs from its class's mean just as one of its classmates does, and not as the rest do.
A class with many modes looks much the same, so this is a hint for the user, and decides nothing.
"""

import numpy as np
import torch
from torch.nn.functional import normalize

from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.geometry import centred

_ROWS, _LEAST_CLASS, _LARGEST_CLASS, _BEYOND_BURST = 5000, 12, 1000, 24
# In cosines, for nine rows in ten. It is 0.2 on the grocery photos, 0.04 on the banking messages,
# and below 0 on digits, letters and clothes.
_LEAD = 0.15


def come_in_bursts(part: Part) -> bool:
    """Whether the part's classes seem to be made of small sets of similar rows."""
    rng = np.random.default_rng(part.seed)
    rows, classes = part.supervision.similar_rows(part.supervision.size, part.seed)
    sizes = np.bincount(classes)
    chosen = rng.permutation(np.flatnonzero(sizes >= _LEAST_CLASS))
    if 2 * sizes[chosen].sum() < len(rows) or len(chosen) < 2:
        return False
    chosen = chosen[sizes[chosen].clip(max=_LARGEST_CLASS).cumsum() <= _ROWS]
    points = centred(part.signatures, rows, balanced=True)
    # The first rows of a large class, since a random few would part its bursts.
    members = [points(rows[classes == code][:_LARGEST_CLASS]) for code in chosen]
    offsets = [normalize(placed - placed.mean(0)) for placed in members]
    leads = []
    for number, ours in enumerate(offsets):
        others = torch.cat(offsets[:number] + offsets[number + 1 :])
        others = others[torch.from_numpy(rng.permutation(len(others))[: len(ours) - 1])]
        depth = min(_BEYOND_BURST, len(ours) // 2, len(others))
        near, chance = (
            products.topk(depth).values
            for products in ((ours @ ours.T).fill_diagonal_(-1), ours @ others.T)
        )
        leads.append((near[:, 0] - near[:, -1]) - (chance[:, 0] - chance[:, -1]))
    return bool(torch.cat(leads).quantile(0.1) > _LEAD)
