"""What the users of a MIMO game can reach together: the weighted minimum mean square error method.

It is from Q. Shi, M. Razaviyayn, Z.-Q. Luo and C. He, "An Iteratively Weighted MMSE Approach to
Distributed Sum-Utility Maximization for a MIMO Interfering Broadcast Channel", 2011.

For a user's precoder ``V``, whose covariance is ``V V^H``, a round of it comes to

    V <- (M - D + price I)^-1 M V

where ``D`` is the gradient of the sum of the rates in the covariance, and ``M`` is the user's
effective channel gain ``G``. Such a round never lowers the sum, but moves ``V`` by only about
1 / SNR. Any ``M`` has the same fixed points, so here it is ``c G + 2 (1 - c) S``, for the gradient
``S`` of the user's own rate. The caution ``c`` starts at 1, and shrinks while the sum rises. A
round that lowers the sum is taken back, and tried again with more caution.
"""

import torch
from torch import Tensor

from mxl_torch.games.checks import check_count
from mxl_torch.games.game import Profile
from mxl_torch.games.mimo import MIMOGame, check_mimo
from mxl_torch.psd import optimality_gap
from mxl_torch.psd.blocks import pool, spread
from mxl_torch.psd.spectral import eigh, factor, hermitian_part

_TOLERANCE, _MOST_ROUNDS = 1e-3, 10_000
# A direction without power would never get any, so this share of the start is spread evenly.
_SPREAD = 1e-6


@torch.no_grad()
def wmmse(
    game: MIMOGame, start: Profile | None = None, *, rounds: int | None = None
) -> list[Tensor]:
    """Raise the sum of all users' rates, as cooperating users would, to a local maximum.

    It ends once no change of the actions could raise that sum by 0.1%, to first order. For one
    user, that puts it within 0.1% of the capacity. No round lowers the sum. Beside
    `best_response_equilibrium`, it shows what selfish play costs.

    Args:
        game: A game whose objective is ``"throughput"``.
        start: The first actions; by default, uniform power.
        rounds: End after this many rounds at the latest, even if the sum still rises.

    Returns:
        One ``(*batch, carriers, transmit, transmit)`` action for each user.

    Raises:
        ValueError: If the objective is another, ``start`` does not fit the users, or ``rounds``
            is negative.
        TypeError: If the game is no `MIMOGame`.
        RuntimeError: If ``rounds`` is not given, and 10,000 do not suffice. Rounding can cause
            that at an SNR of 100 dB.
    """
    check_mimo(game, "wmmse")
    if game.objective != "throughput":
        raise ValueError('WMMSE maximises rates, so make the game with objective="throughput"')
    most = _MOST_ROUNDS if rounds is None else rounds
    check_count("rounds", most, 0)
    even = game.uniform_power()
    first = even if start is None else game.to_covariances(start).lerp(even, _SPREAD)
    batch = torch.broadcast_shapes(game.batch_shape, first.shape[:-4])
    best = factor(first / game._spread(game.max_power)).mH.expand(*batch, *even.shape)
    state = _standing(game, best)
    caution = torch.ones_like(state[0])
    for _ in range(most):
        total, gains, own, slopes = state
        going = optimality_gap(best @ best.mH, -slopes, 1.0, 1).sum(-1) > _TOLERANCE * total
        if not going.any():
            break
        weights = gains * spread(caution, 2) + own * spread(2 - 2 * caution, 2)
        trial = _within_power(weights - slopes, weights @ best)
        tried = _standing(game, trial)
        # With full caution, the sum can fall only by rounding.
        kept = going & ((tried[0] >= total) | (caution == 1))
        best = trial.where(spread(kept, 2), best)
        state = tried if kept.all() else _standing(game, best)
        caution = (caution * torch.where(kept, 0.7, 4)).clamp(1e-12, 1)
    else:
        if rounds is None:
            raise RuntimeError(
                f"the sum of the rates has not settled in {most:,} rounds; give rounds to get "
                "what is reached in so many"
            )
    return list((best @ best.mH).unbind(-4))


def _standing(game: MIMOGame, precoders: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sum of the rates in nats, and ``G``, ``S`` and ``D``, with each user's limit as 1."""
    limits, actions = game._spread(game.max_power), (precoders @ precoders.mH).requires_grad_()
    with torch.enable_grad():
        gains = game.gains(actions * limits) * limits
        nats, growth = game._nats(gains, actions)
        [slopes] = torch.autograd.grad(nats.sum(), actions)
    return nats.sum(-1), gains, torch.linalg.solve(growth, gains), slopes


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
