"""Setting aside outsized gradients, which a rule that sizes its own steps would long remember.

A gradient is skipped if its largest entry is over ten times the recent peak. The ``k``-th skip in
a row raises the peak ``4**k`` times. So one spike costs one step, and a lasting rise of 10,000
times costs three. The peak fades with the square of the number of gradients, which is slow
enough that large gradients that keep coming back are soon counted, and leave no bias.

The first gradient has nothing to be compared with. If one of the next two is far smaller, the rule
forgets the sizes that it has seen. A later fall is left alone, since convergence looks the same.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_OUTSIZED, _FIRST_GRADIENTS = 10.0, 3


class Watch(NamedTuple):
    """What is known of each bound's gradients. Those that are zero do not count."""

    gradient_peak: Tensor
    gradient_count: Tensor
    skips_in_a_row: Tensor


def judged(watch: Watch, size: Tensor) -> tuple[Watch, Tensor, Tensor]:
    """The watch after a gradient of this size, and masks of where to skip it and to forget."""
    peak, count, skips = watch
    present = size != 0
    skipped = (size > _OUTSIZED * peak) & (peak > 0)
    forgotten = present & (count < _FIRST_GRADIENTS) & (_OUTSIZED * size < peak)
    count, skips = count + present, (skips + 1) * skipped
    faded = (peak * (count / (count + 1)).square()).where(present, peak)
    faded = faded.masked_fill(forgotten, 0).maximum(size)
    return Watch(torch.where(skipped, peak * 4**skips, faded), count, skips), skipped, forgotten
