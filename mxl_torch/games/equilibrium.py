"""How near a profile is to equilibrium, and the conditions under which MXL converges to one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mxl_torch.games.game import Game, Player, Profile
from mxl_torch.psd import mirror_map, optimality_gap
from mxl_torch.psd.blocks import inner, spread
from mxl_torch.psd.spectral import eigh, widest_dtype


def nash_gap(game: Game, actions: Profile) -> Tensor:
    """Upper bounds on what each player could gain by deviating alone.

    The bounds hold for concave payoffs, and all are zero exactly at a Nash equilibrium.

    Args:
        game: The game.
        actions: One ``(*batch, *shape)`` action for each player.

    Returns:
        ``(*batch, players)`` bounds, in the units of the payoffs.

    Raises:
        ValueError: If the actions do not fit the players, or a gradient is NaN or infinite.
    """
    gaps = [
        optimality_gap(
            action.expand_as(gradient),
            -gradient,
            player.max_trace,
            player.block_dims,
            exact_trace=player.exact_trace,
        )
        for player, action, gradient in zip(
            game.players, actions, _gradients(game, actions), strict=True
        )
    ]
    return torch.stack(gaps, -1)


def _gradients(game: Game, actions: Profile) -> list[Tensor]:
    gradients = game.gradients(actions)
    if broken := [n for n, gradient in enumerate(gradients) if not gradient.isfinite().all()]:
        raise ValueError(f"the gradient of {game.describe(broken[0])} is NaN or infinite")
    return gradients


def _basis(player: Player) -> Tensor:
    """``(m, n, n)``: an orthonormal basis, over the reals, of the player's Hermitian blocks."""
    size = player.shape[-1]
    units = torch.eye(size * size, dtype=player.dtype).reshape(size, size, size, size)
    on = units[torch.arange(size), torch.arange(size)]
    above = units[tuple(torch.triu_indices(size, size, 1))] / 2**0.5
    imaginary = [1j * (above - above.mT)] if player.dtype.is_complex else []
    return torch.cat([on, above + above.mT, *imaginary])


def _check_single(game: Game, actions: Profile | None = None) -> None:
    if game.batch_shape or (actions is not None and game.batch_of(actions)):
        raise ValueError("this takes one game and one profile, without batch dimensions")


def game_hessian(game: Game, actions: Profile) -> Tensor:
    """The symmetric part of the Jacobian of all players' own gradients, as a real matrix.

    Its coordinates run player by player and block by block, over an orthonormal basis of Hermitian
    matrices: the diagonal, then the real and the imaginary parts above it. It takes one backward
    pass for each coordinate.

    Args:
        game: A game without batch dimensions, whose payoffs autograd can differentiate twice.
        actions: One action for each player, without batch dimensions.

    Returns:
        A symmetric ``(m, m)`` matrix for ``m`` coordinates in all, in float64 if the device has it.

    Raises:
        ValueError: If the game or the actions are batched, or the actions do not fit the players.
    """
    _check_single(game, actions)
    device = actions[0].device
    bases = [_basis(player).to(device) for player in game.players]
    sizes = [
        math.prod(p.shape[:-2]) * len(basis) for p, basis in zip(game.players, bases, strict=True)
    ]

    def field(coordinates: Tensor) -> Tensor:
        steps = coordinates.split(sizes)
        moved = [
            action
            + torch.tensordot(step.reshape(-1, len(basis)).to(basis), basis, 1).reshape(
                action.shape
            )
            for action, step, basis in zip(actions, steps, bases, strict=True)
        ]
        payoffs_and_steps = zip(game.payoffs(moved), steps, strict=True)
        return torch.cat(
            [
                torch.autograd.grad(u, step, create_graph=True, materialize_grads=True)[0]
                for u, step in payoffs_and_steps
            ]
        )

    jacobian = torch.autograd.functional.jacobian(
        field, actions[0].new_zeros(sum(sizes), dtype=widest_dtype(actions[0].real))
    )
    return (jacobian + jacobian.T) / 2


def hessian_is_negative_definite(game: Game, actions: Profile) -> bool:
    """The paper's second-order test, which at an equilibrium shows that it attracts MXL locally.

    Args:
        game: A game without batch dimensions, whose payoffs autograd can differentiate twice.
        actions: One action for each player, without batch dimensions.

    Returns:
        Whether every eigenvalue of `game_hessian` is negative by more than rounding.

    Raises:
        ValueError: If the game or the actions are batched, or the actions do not fit the players.
    """
    values = eigh(game_hessian(game, actions))[0]
    rounding = max(torch.finfo(player.dtype).eps for player in game.players) ** (2 / 3)
    return bool(values[-1] < -rounding * values.abs().max())


@dataclass(frozen=True)
class SampledCheck:
    """The outcome of trying a condition at random profiles. It can refute, but never prove.

    It has no truth value, and ``bool`` raises ``TypeError``; look at `refuted`.

    Attributes:
        condition: Its name.
        samples: How many profiles, or pairs of them, were tried.
        worst: The largest value of the inner product that should be negative.
        counterexample: The two profiles that refute the condition, or None.
    """

    condition: str
    samples: int
    worst: float
    counterexample: tuple[list[Tensor], ...] | None

    @property
    def refuted(self) -> bool:
        """Whether a counterexample was found."""
        return self.counterexample is not None

    def __bool__(self) -> bool:
        raise TypeError("a sampled check is neither true nor false; look at .refuted")

    def __str__(self) -> str:
        if self.refuted:
            return f"{self.condition} is refuted: a sample gave {self.worst:.3g}"
        return (
            f"{self.condition} held on {self.samples:,} samples; "
            "sampling can refute it, but not prove it"
        )


def _random_profiles(
    game: Game, samples: int, generator: torch.Generator, device: torch.device
) -> list[Tensor]:
    """Feasible profiles from the middle of the set out to its boundary."""
    profiles = []
    with torch.device("cpu"):  # so that a seed gives the same profiles on every device
        for player in game.players:
            score = torch.randn(samples, *player.shape, dtype=player.dtype, generator=generator)
            scale, shift = spread(torch.rand(2, samples, generator=generator), player.block_dims)
            score = 4 * scale * score + (8 * shift - 6) * torch.eye(player.shape[-1])
            profiles.append(
                mirror_map(
                    score, player.max_trace, player.block_dims, exact_trace=player.exact_trace
                )
            )
    return [profile.to(device) for profile in profiles]


def _verdict(
    condition: str,
    game: Game,
    profiles: tuple[list[Tensor], list[Tensor]],
    fields: list[Tensor],
    violates: Callable[[Tensor, Tensor], Tensor],
) -> SampledCheck:
    """Judge the sum over players of ``tr((first - second) field)``, allowing for rounding."""
    parts = zip(game.players, *profiles, fields, strict=True)
    terms = torch.stack(
        [inner(first - second, field, p.block_dims) for p, first, second, field in parts]
    )
    values, rounding = terms.sum(0), 1e3 * torch.finfo(terms.dtype).eps * terms.abs().sum(0)
    wrong = violates(values, rounding)
    worst = int(torch.where(wrong | ~wrong.any(), values, -torch.inf).argmax())
    found = tuple([action[worst] for action in profile] for profile in profiles)
    return SampledCheck(
        condition, len(values), float(values[worst]), found if wrong.any() else None
    )


def check_variational_stability(
    game: Game, equilibrium: Profile, *, radius: float = 1.0, samples: int = 1000, seed: int = 0
) -> SampledCheck:
    """Try to refute ``tr((X - equilibrium) V(X)) <= 0``, under which MXL converges to it.

    ``V(X)`` is the players' payoff gradients at the profile ``X``.

    Args:
        game: A game without batch dimensions.
        equilibrium: One action for each player, without batch dimensions.
        radius: Each ``X`` lies this share of the way to a random profile. 1 tests global stability.
        samples: How many profiles to try.
        seed: Fixes the profiles.

    Returns:
        The outcome. A counterexample is the pair of ``X`` and the equilibrium.

    Raises:
        ValueError: If the game or the profile is batched, ``radius`` is not in (0, 1], or a
            gradient is NaN or infinite.
    """
    _check_single(game, equilibrium)
    if not 0 < radius <= 1:
        raise ValueError(f"radius must be above 0 and at most 1, got {radius}")
    generator = torch.Generator("cpu").manual_seed(seed)
    drawn = _random_profiles(game, samples, generator, equilibrium[0].device)
    centre = [action.to(far).expand_as(far) for action, far in zip(equilibrium, drawn, strict=True)]
    near = [action.lerp(far, radius) for action, far in zip(centre, drawn, strict=True)]
    return _verdict("variational stability", game, (near, centre), _gradients(game, near), torch.gt)


def check_diagonal_concavity(game: Game, *, samples: int = 1000, seed: int = 0) -> SampledCheck:
    """Try to refute Rosen's ``tr((X - X') (V(X) - V(X'))) < 0``, which makes equilibrium unique.

    ``V(X)`` is the players' payoff gradients at the profile ``X``.

    Args:
        game: A game without batch dimensions.
        samples: How many pairs of random profiles to try.
        seed: Fixes the profiles.

    Returns:
        The outcome. A counterexample is the pair of ``X`` and ``X'``.

    Raises:
        ValueError: If the game is batched, or a gradient is NaN or infinite.
    """
    _check_single(game)
    generator, device = torch.Generator("cpu").manual_seed(seed), game.initial_actions()[0].device
    first, second = (_random_profiles(game, samples, generator, device) for _ in range(2))
    changes = [
        a - b for a, b in zip(_gradients(game, first), _gradients(game, second), strict=True)
    ]
    return _verdict(
        "diagonal strict concavity",
        game,
        (first, second),
        changes,
        lambda value, rounding: value >= -rounding,
    )
