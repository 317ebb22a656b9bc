"""What the users of a MIMO game can reach together: the weighted minimum mean square error method.

It is from Q. Shi, M. Razaviyayn, Z.-Q. Luo and C. He, "An Iteratively Weighted MMSE Approach to
Distributed Sum-Utility Maximization for a MIMO Interfering Broadcast Channel", 2011.
"""

import torch
from torch import Tensor

from mxl_torch.games.game import Profile
from mxl_torch.games.mimo import MIMOGame
from mxl_torch.psd.blocks import diagonal, pool
from mxl_torch.psd.spectral import eigh, factor, hermitian_part


def wmmse(game: MIMOGame, start: Profile | None = None, *, rounds: int = 200) -> list[Tensor]:
    """Raise the sum of all users' rates, as cooperating users would, towards a local maximum.

    No round lowers that sum. Beside `best_response_equilibrium`, it shows what selfish play costs.

    Args:
        game: A game whose objective is ``"throughput"``.
        start: The first actions; by default, uniform power. A direction that has no power at the
            start never gets any.
        rounds: How many times the receivers and the transmitters adapt to each other.

    Returns:
        One ``(*batch, carriers, transmit, transmit)`` action for each user.

    Raises:
        ValueError: If the objective is another, or ``start`` does not fit the users.
    """
    if game.objective != "throughput":
        raise ValueError('WMMSE maximises rates, so make the game with objective="throughput"')
    covariances = game.uniform_power() if start is None else game.to_covariances(start)
    channels = game.channels * (game.max_power / game.noise_power) ** 0.5
    precoders = factor(covariances / game.max_power).mH
    direct = channels.diagonal(dim1=-5, dim2=-4).movedim(-1, -4)
    for _ in range(rounds):
        arriving = (channels @ precoders.unsqueeze(-5)).movedim(-4, -2).flatten(-2)
        heard, wanted = arriving @ arriving.mH, direct @ precoders
        diagonal(heard).add_(1)
        receivers = torch.linalg.solve(heard, wanted)
        errors = -receivers.mH @ wanted
        diagonal(errors).add_(1)
        weighted = torch.linalg.solve(errors, receivers.mH).mH
        costs = (channels.mH @ (weighted @ receivers.mH).unsqueeze(-4) @ channels).sum(-5)
        precoders = _within_power(costs, direct.mH @ weighted)
    return game.to_actions(game.max_power * precoders @ precoders.mH)


def _within_power(costs: Tensor, gains: Tensor) -> Tensor:
    """``(costs + price I)^-1 gains``, at each user's least price that keeps the power within 1."""
    values, axes = eigh(hermitian_part(costs))
    turned, values = axes.mH @ gains, values.clamp_min(0)
    squares, levels = pool(turned.abs().square().sum(-1), 1), pool(values, 1)
    high = squares.sum(-1, keepdim=True).sqrt().clamp_min(1e-150)
    low = torch.zeros_like(high)
    for _ in range(45):
        price = (low + high) / 2
        above = (squares / (levels + price) ** 2).sum(-1, keepdim=True) > 1
        low, high = price.where(above, low), high.where(above, price)
    return axes @ (turned / (values + high[..., None])[..., None])
