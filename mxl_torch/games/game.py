"""The game interface."""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from mxl_torch.psd.blocks import check_positive
from mxl_torch.psd.spectral import hermitian_part, widest_dtype

# One action for each player, each `(*batch, *shape)`. Batch entries are independent runs.
Profile = Sequence[Tensor]


@dataclass(frozen=True)
class Player:
    """One who chooses a PSD matrix with a bounded trace.

    Args:
        shape: ``(n, n)``, or ``(..., n, n)`` for blocks that share the bound. A probability is
            ``(1, 1)``, and weights on k options are ``(k, 1, 1)``.
        payoff: From the list of all players' actions to a real scalar, concave in the player's
            own. It is written for one run, and batched with ``torch.vmap``. If it draws from
            torch's random generator, the game is stochastic. Under payoff feedback it may be any
            function that gives a number, and is called for one run at a time.
        max_trace: The bound on the trace.
        dtype: Real or complex.
        gradient: From the same list to the payoff's gradient in the player's own action; by
            default, autograd gives it.
        name: For messages.
        exact_trace: The trace equals the bound, as for a mixed strategy or a density matrix.

    Raises:
        ValueError: If ``shape`` is not ``(..., n, n)``, or ``max_trace`` not positive and finite.
    """

    shape: tuple[int, ...]
    payoff: Callable[[Profile], Tensor] | None = None
    _: KW_ONLY
    max_trace: float = 1.0
    dtype: torch.dtype = torch.float64
    gradient: Callable[[Profile], Tensor] | None = None
    name: str | None = None
    exact_trace: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", shape := tuple(self.shape))
        if len(shape) < 2 or shape[-1] != shape[-2] or min(shape) < 1:
            raise ValueError(f"a player's shape must be (..., n, n), got {shape}")
        check_positive("max_trace", self.max_trace)

    @property
    def block_dims(self) -> int:
        """How many leading dimensions of ``shape`` are blocks that share the bound."""
        return len(self.shape) - 2


class Game:
    """Players, each of whom maximises a payoff.

    A subclass may compute for all players and runs at once, by overriding `payoffs` and
    `gradients`; its players then need no payoff of their own.

    Args:
        players: The players, in the order that their actions have in a profile.

    Attributes:
        batch_shape: The runs that the game itself is made of, such as one for each drawn network.
        may_cycle: Whether plain MXL may circle the equilibrium, as in a zero-sum game. `play`
            then looks ahead, which is slower in other games, most of all under noise.

    Raises:
        ValueError: If there are no players.
    """

    batch_shape: tuple[int, ...] = ()
    may_cycle: bool = True

    def __init__(self, players: Sequence[Player]) -> None:
        self.players = list(players)
        if not self.players:
            raise ValueError("players must not be empty")

    def describe(self, number: int) -> str:
        """How messages refer to a player.

        Args:
            number: The player's place, from 0.

        Returns:
            Text such as ``player 0``, or ``player 'ada'`` for one who has a name.
        """
        name = self.players[number].name
        return f"player {number}" if name is None else f"player {name!r}"

    def initial_actions(self) -> list[Tensor]:
        """Where play starts: by default, at the actions whose score is zero.

        Returns:
            One action for each player, without batch dimensions.
        """
        return [
            torch.eye(p.shape[-1], dtype=p.dtype).expand(p.shape)
            * p.max_trace
            / ((not p.exact_trace) + math.prod(p.shape[:-1]))
            for p in self.players
        ]

    def batch_of(self, actions: Profile) -> tuple[int, ...]:
        """The batch shape of a profile, after checking that it fits the players.

        Args:
            actions: One ``(*batch, *shape)`` action for each player.

        Returns:
            The ``batch`` that the actions share.

        Raises:
            ValueError: If the number of actions or one of their shapes is wrong.
        """
        if len(actions) != len(self.players):
            raise ValueError(f"found {len(actions)} actions for {len(self.players)} players")
        batch = actions[0].shape[: -len(self.players[0].shape)]
        for number, (player, action) in enumerate(zip(self.players, actions, strict=True)):
            if action.shape != (*batch, *player.shape):
                raise ValueError(
                    f"the action of {self.describe(number)} has shape {tuple(action.shape)}, "
                    f"but must have {(*batch, *player.shape)}"
                )
        return tuple(batch)

    def payoffs(self, actions: Profile) -> Tensor:
        """Every player's payoff.

        Args:
            actions: One ``(*batch, *shape)`` action for each player.

        Returns:
            ``(*batch, players)`` payoffs.

        Raises:
            ValueError: If the actions do not fit, or a payoff is missing or not a real scalar.
        """
        return torch.stack(
            [self._payoff(number, actions) for number in range(len(self.players))], -1
        )

    def gradients(self, actions: Profile) -> list[Tensor]:
        """Each player's Hermitian payoff gradient in their own action.

        Args:
            actions: One ``(*batch, *shape)`` action for each player.

        Returns:
            One ``(*batch, *shape)`` gradient for each player.

        Raises:
            ValueError: If the actions do not fit, a player's ``gradient`` gives the wrong shape,
                or a payoff that is needed is missing or cannot be differentiated.
        """
        return [
            hermitian_part(self._gradient(number, actions)) for number in range(len(self.players))
        ]

    def _call(
        self,
        function: Callable[[Profile], Tensor],
        actions: Profile,
        number: int,
        what: str,
        shape: tuple[int, ...],
    ) -> Tensor:
        def checked(actions: Profile) -> Tensor:
            value = function(actions)
            if not isinstance(value, Tensor) or (
                value.shape != shape if shape else value.numel() != 1
            ):
                found = (
                    f"shape {tuple(value.shape)}"
                    if isinstance(value, Tensor)
                    else type(value).__name__
                )
                raise ValueError(
                    f"the {what} of {self.describe(number)} must be a tensor of shape {shape}, "
                    f"got {found}"
                )
            return value.reshape(shape)

        batched: Callable[[Profile], Tensor] = checked
        for _ in self.batch_of(actions):
            batched = torch.vmap(batched, randomness="different")
        return batched(list(actions))

    def _observed_payoffs(self, actions: Profile, only: Sequence[int] | None = None) -> Tensor:
        """`payoffs`, where a payoff may be a simulator that gives a number, one run at a time.

        Given ``only`` some players' numbers, the others' payoffs may be left at 0.
        """
        if type(self).payoffs is not Game.payoffs:
            return self.payoffs(actions)
        batch = self.batch_of(actions)
        values = actions[0].new_zeros(*batch, len(actions), dtype=widest_dtype(actions[0].real))
        for run in itertools.product(*map(range, batch)):
            for number in range(len(actions)) if only is None else only:
                if (player := self.players[number]).payoff is None:
                    raise ValueError(f"{self.describe(number)} has no payoff")
                value: Any = player.payoff([action[run].clone() for action in actions])
                plain = (
                    value.item()
                    if hasattr(value, "item") and math.prod(value.shape) == 1
                    else value
                )
                if not isinstance(plain, numbers.Real):
                    raise ValueError(
                        f"the payoff of {self.describe(number)} must be one real number, "
                        f"got {str(value)[:60]}"
                    )
                values[(*run, number)] = float(plain)
        return values

    def _payoff(self, number: int, actions: Profile) -> Tensor:
        payoff = self.players[number].payoff
        if payoff is None:
            raise ValueError(f"{self.describe(number)} has no payoff")
        value = self._call(payoff, actions, number, "payoff", ())
        if value.is_complex():
            raise ValueError(f"the payoff of {self.describe(number)} is complex; return its .real")
        return value

    def _gradient(self, number: int, actions: Profile) -> Tensor:
        player = self.players[number]
        if player.gradient is not None:
            return self._call(player.gradient, actions, number, "gradient", player.shape)
        with torch.enable_grad():
            profile = [action.detach() for action in actions]
            variable = profile[number].requires_grad_()
            whole = player.payoff is None and type(self).payoffs is not Game.payoffs
            value = self.payoffs(profile)[..., number] if whole else self._payoff(number, profile)
            if not value.requires_grad:
                raise ValueError(
                    f"the payoff of {self.describe(number)} does not depend on their action "
                    "through torch operations; write it in torch, or give its gradient"
                )
            return torch.autograd.grad(value.sum(), variable, materialize_grads=True)[0]
