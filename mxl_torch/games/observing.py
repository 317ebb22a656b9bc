"""What players observe in a step, and the gradients that they make of it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mxl_torch.games.feedback import Noise, sampled_entries
from mxl_torch.games.game import Game, Profile
from mxl_torch.games.probing import Probe


def checked_payoffs(game: Game, payoffs: Tensor, step: int) -> Tensor:
    if not (finite := payoffs.isfinite()).all():
        number = int((~finite).nonzero()[0, -1])
        raise ValueError(f"the payoff of {game.describe(number)} is NaN or infinite at step {step}")
    return payoffs


class Gradients:
    """Players play what they have learned, and observe a ``share`` of their gradient's entries."""

    def __init__(self, noise: Noise | None, share: float, generator: torch.Generator) -> None:
        self._noise, self._share, self._generator = noise, share, generator

    def learned(self, actions: Profile) -> list[Tensor]:
        return [action.clone() for action in actions]

    def played(self, actions: Profile, fires: Sequence[bool]) -> list[Tensor]:
        return self.learned(actions)

    def payoffs(self, game: Game) -> Callable[[Profile], Tensor]:
        return game.payoffs

    def gradients(
        self, game: Game, now: Profile, delayed: Profile, fires: Sequence[bool], step: int
    ) -> list[Tensor | None]:
        """None for a player who does not update. ``delayed`` has what the feedback reflects."""
        found: list[Tensor | None] = []
        for player, gradient, fired in zip(
            game.players, game.gradients(delayed), fires, strict=True
        ):
            if fired and self._noise:
                gradient = self._noise.add_to(gradient, player.block_dims, self._generator)
            if fired and self._share < 1:
                gradient = sampled_entries(gradient, self._share, self._generator)
            found.append(gradient if fired else None)
        return found


class Payoffs:
    """A player whose timer fires tries a new action, and observes only its payoff.

    The others go on playing their last trial. With delays, a player meets the others' earlier
    actions, but always their own latest.
    """

    def __init__(
        self, game: Game, exact: bool, noise: Noise | None, generator: torch.Generator
    ) -> None:
        self._probes = [Probe(p, exact or p.exact_trace, generator) for p in game.players]
        self._noise, self._generator = noise, generator
        self._trials: list[Tensor] = []

    def learned(self, actions: Profile) -> list[Tensor]:
        pairs = zip(self._probes, actions, strict=True)
        return [probe.averaged(action) for probe, action in pairs]

    def played(self, actions: Profile, fires: Sequence[bool]) -> list[Tensor]:
        held = self._trials or [action.clone() for action in actions]
        self._trials = [
            probe.beside(action) if fired else last
            for probe, action, last, fired in zip(self._probes, actions, held, fires, strict=True)
        ]
        return self._trials

    def payoffs(self, game: Game) -> Callable[[Profile], Tensor]:
        return game._observed_payoffs

    def gradients(
        self, game: Game, now: Profile, delayed: Profile, fires: Sequence[bool], step: int
    ) -> list[Tensor | None]:
        """As for `Gradients`."""
        found: list[Tensor | None] = [None] * len(now)
        firing = [number for number, fired in enumerate(fires) if fired]
        # Those whose own action is not delayed all meet one profile.
        current = [number for number in firing if delayed[number] is now[number]]
        common = game._observed_payoffs(delayed, current) if current else None
        for number in firing:
            if common is not None and delayed[number] is now[number]:
                payoffs = common
            else:
                met = [*delayed[:number], now[number], *delayed[number + 1 :]]
                payoffs = game._observed_payoffs(met, [number])
            payoff = checked_payoffs(game, payoffs, step)[..., number]
            if self._noise:
                payoff = self._noise.add_to(payoff[..., None, None], 0, self._generator)[..., 0, 0]
            found[number] = self._probes[number].gradient(payoff)
        return found
