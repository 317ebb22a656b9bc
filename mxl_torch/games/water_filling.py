"""The classical baseline for the MIMO games: best responses by water-filling."""

import torch
from torch import Tensor

from mxl_torch.games.checks import check_count
from mxl_torch.games.feedback import Noise, as_noise
from mxl_torch.games.game import Profile
from mxl_torch.games.history import History
from mxl_torch.games.mimo import MIMOGame, check_mimo
from mxl_torch.psd.blocks import pool
from mxl_torch.psd.spectral import compose, eigh, hermitian_part


def _best_response(game: MIMOGame, gains: Tensor) -> Tensor:
    """Each user's best covariances, if `MIMOGame.gains` stays as given."""
    values, vectors = eigh(hermitian_part(gains))
    gain = pool(values, 1).clamp_min(0)
    floors = 1 / gain
    most, circuit = (game._spread(w)[..., 0, 0] for w in (game.max_power, game.circuit_power))
    # With the k lowest floors under water the level is their mean plus power / k, and the true
    # level is the least of these.
    counts = torch.arange(1, gain.shape[-1] + 1, device=gain.device)
    full = ((most + floors.sort().values.cumsum(-1)) / counts).amin(-1, keepdim=True)

    def powers(level: Tensor) -> Tensor:
        return torch.where(level > floors, level - floors, 0)

    level = full
    for _ in range(100 if game.objective == "energy_efficiency" else 0):
        # Dinkelbach: the next level is the reciprocal of the efficiency that this one reaches.
        power, previous = powers(level), level
        nats = (gain * power).log1p().sum(-1, keepdim=True)
        level = ((circuit + power.sum(-1, keepdim=True)) / nats).minimum(full)
        if torch.allclose(level, previous, rtol=1e-13, atol=0):
            break
    return compose(powers(level).reshape(values.shape), vectors)


def play_best_response(
    game: MIMOGame, steps: int, *, noise: Noise | float | None = None, seed: int = 0
) -> History:
    """All users answer the last step's interference at once, starting from uniform power.

    Args:
        game: The game.
        steps: How many times the users answer.
        noise: Added to what they measure, which is `MIMOGame.gains`. A number is its level.
        seed: Fixes the noise.

    Returns:
        The actions and payoffs of every step, as `play` gives them.

    Raises:
        TypeError: If the game is no `MIMOGame`, or ``noise`` is neither a number nor a `Noise`.
        ValueError: If ``steps`` or the noise is out of range.
    """
    check_mimo(game, "play_best_response")
    check_count("steps", steps, 0)
    noise, generator = as_noise(noise), torch.Generator().manual_seed(seed)
    start = game.uniform_power()
    record = [start.expand(*game.batch_shape, *start.shape)]
    for _ in range(steps):
        gains = game.gains(record[-1])
        record.append(_best_response(game, noise.add_to(gains, 1, generator) if noise else gains))
    payoffs = torch.stack([game.payoffs(game.to_actions(covariances)) for covariances in record])
    return History(
        torch.arange(steps + 1),
        game.to_actions(torch.stack(record)),
        payoffs,
        [steps] * len(game.players),
    )


def best_response_equilibrium(
    game: MIMOGame, start: Profile | None = None, *, tolerance: float = 1e-6, max_rounds: int = 1000
) -> list[Tensor]:
    """Find a Nash equilibrium by iterating best responses.

    From the twentieth round they are damped, since simultaneous answers can cycle.

    Args:
        game: The game.
        start: The first actions; by default, uniform power.
        tolerance: Stop once no user's covariances move by more than this share of their norm.
        max_rounds: The most rounds to try.

    Returns:
        One ``(*batch, carriers, transmit, transmit)`` action for each user.

    Raises:
        RuntimeError: If the responses have not settled after ``max_rounds``.
        ValueError: If ``start`` does not fit the users.
        TypeError: If the game is no `MIMOGame`.
    """
    check_mimo(game, "best_response_equilibrium")
    covariances = game.uniform_power() if start is None else game.to_covariances(start)
    for number in range(max_rounds):
        answer = _best_response(game, game.gains(covariances))
        change, size = (
            part.abs().square().sum((-3, -2, -1)) for part in (answer - covariances, answer)
        )
        if (change <= tolerance**2 * size).all():
            return game.to_actions(answer)
        covariances = answer if number < 20 else (answer + covariances) / 2
    raise RuntimeError(f"best responses did not settle in {max_rounds} rounds")
