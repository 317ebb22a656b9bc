"""Learning from payoffs alone, by playing a little beside the latest action.

In units of the bound, a player whose latest action is ``X`` draws a direction ``Z`` from the unit
sphere of the directions in which the action is free, and plays

    X + s (C - X) + d r Z          V = (u - u_before) Z / d          d = 0.9 n^(-1/4)

``C`` is the centre of the feasible set, and ``r`` the radius of the largest ball around it. The
pull ``s`` is the least that leaves room for any ``Z``, and is at most ``d``. ``V`` stands in for
the gradient. Taking off the payoff before is the idea of Bilenne, Mertikopoulos and Belmega
(arXiv:2006.05445). The rest is our reconstruction, extended to blocks and to an unused trace.
"""

import math

import torch
from torch import Tensor

from mxl_torch.games.game import Player
from mxl_torch.psd.blocks import diagonal, inner, pool, spread, trace, with_slack
from mxl_torch.psd.spectral import eigh

_REACH = 0.9


class Probe:
    """One player's trial actions, and what their payoffs say of the gradient."""

    def __init__(self, player: Player, exact: bool, generator: torch.Generator) -> None:
        self._player, self._exact, self._generator = player, exact, generator
        # The slack is one more direction, unless the trace is exact.
        self._size = math.prod(player.shape[:-1]) + (not exact)
        self._count = 0
        self._before: Tensor | None = None
        self._average: Tensor | None = None
        self._direction, self._reach = torch.zeros(()), 0.0

    def averaged(self, action: Tensor) -> Tensor:
        """The mean of the actions so far, in which the n-th has a weight of about n^3."""
        if self._average is None:
            return action.clone()
        return self._average.lerp(action, 4 / (self._count + 4))

    def beside(self, action: Tensor) -> Tensor:
        """A new trial action."""
        dims, size, bound = self._player.block_dims, self._size, self._player.max_trace
        self._average = self.averaged(action)
        self._count += 1
        self._reach = reach = _REACH * self._count**-0.25
        if size == 1:  # there is only one feasible action
            self._direction = torch.zeros_like(action)
            return action.clone()
        drawn = torch.randn(
            action.shape, dtype=action.dtype, generator=self._generator, device="cpu"
        )
        drawn = (drawn + drawn.mH).to(action.device)
        slack = torch.zeros_like(trace(drawn, dims))
        if not self._exact:  # with the spread of a diagonal entry
            normal = torch.randn(slack.shape, generator=self._generator, device="cpu").to(slack)
            slack = normal * (2**0.5 if action.is_complex() else 2)
        mean = (trace(drawn, dims) + slack) / size
        diagonal(drawn).sub_(spread(mean, dims)[..., 0])
        slack = slack - mean if not self._exact else slack
        self._direction = drawn / spread((inner(drawn, drawn, dims) + slack**2).sqrt(), dims)
        weights = pool(eigh(action)[0], dims) / bound
        least = size * (weights if self._exact else with_slack(weights)).amin(-1)
        pull = ((reach - least) / (1 - least)).where(least < reach, 0)
        trial = action * spread(1 - pull, dims)
        diagonal(trial).add_(spread(pull, dims)[..., 0] * bound / size)
        return trial.add_(self._direction, alpha=bound * reach / (size * (size - 1)) ** 0.5)

    def gradient(self, payoff: Tensor) -> Tensor:
        """Its estimate, up to a constant factor, given the last trial's ``(*batch,)`` payoff."""
        dims, estimate = self._player.block_dims, self._direction.clone()
        if not self._exact:  # a gradient is measured against the slack's entry
            diagonal(estimate).add_(spread(trace(self._direction, dims), dims)[..., 0])
        before, self._before = payoff if self._before is None else self._before, payoff
        return estimate * spread((payoff - before) / self._reach, dims)
