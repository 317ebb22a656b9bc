"""Energy efficiency, or throughput, in a multi-carrier MIMO interference network.

Covariances are one tensor ``(..., users, carriers, transmit, transmit)``, in watts.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mxl_torch.games.channels import dbm_to_watts
from mxl_torch.games.checks import for_each
from mxl_torch.games.game import Game, Player, Profile
from mxl_torch.psd.blocks import check_positive, diagonal, inner, spread, trace

_OBJECTIVES = ("energy_efficiency", "throughput")
_MAX_POWER = dbm_to_watts(33)
# One power for all users, or one for each.
Watts = float | Sequence[float] | Tensor


class MIMOGame(Game):
    """Each user chooses a transmit covariance on each carrier, and treats the others as noise.

    A player's action has a trace of at most 1. For throughput it is the covariance over
    ``max_power``. Energy efficiency is not concave in the covariance, so there the action is its
    Charnes-Cooper transform. `to_actions` and `to_covariances` convert.

    Each of the three powers is one number for all users, or a sequence with one for each. The game
    is computed in double precision where its channels are, or on the CPU if they are on MPS.

    Args:
        channels: ``(..., users, users, carriers, receive, transmit)`` amplitude gains, as an array
            or tensor. Entry ``[i, j]`` is from transmitter ``j`` to receiver ``i``.
        noise_power: Watts at each receive antenna on each carrier; 1 for normalised channels.
        bandwidth: Hertz of one carrier. The default of 1 gives results per hertz.
        max_power: Watts that one user may transmit in all; 33 dBm by default.
        circuit_power: Watts that a user spends besides; 20 dBm by default.
        objective: ``"energy_efficiency"`` in bit/J, or ``"throughput"`` in bit/s.

    Raises:
        ValueError: If the channels have another shape or are not finite, a power or the bandwidth
            is not positive and finite, the powers do not fit the users, or the objective is
            unknown.
    """

    may_cycle = False

    def __init__(
        self,
        channels: Any,
        *,
        noise_power: Watts,
        bandwidth: float = 1.0,
        max_power: Watts = _MAX_POWER,
        circuit_power: Watts = 0.1,
        objective: str = "energy_efficiency",
    ) -> None:
        channels = torch.as_tensor(channels)
        channels = (channels.cpu() if channels.is_mps else channels).to(torch.complex128)
        if channels.ndim < 5 or channels.shape[-5] != channels.shape[-4] or 0 in channels.shape:
            raise ValueError(
                "channels must have shape (..., users, users, carriers, receive, transmit), "
                f"got {tuple(channels.shape)}"
            )
        # The sum is the cheaper test, but it can overflow where every entry is finite.
        if not channels.sum().isfinite() and not channels.isfinite().all():
            receiver, sender = (~channels.isfinite()).nonzero()[0, -5:-3].tolist()
            raise ValueError(
                f"channels from user {sender} to receiver {receiver} are NaN or infinite"
            )
        if objective not in _OBJECTIVES:
            raise ValueError(f"objective must be one of {_OBJECTIVES}, got {objective!r}")
        self.channels, self.objective = channels, objective
        *batch, users, _, carriers, _, transmit = channels.shape
        self.batch_shape, self._shape = tuple(batch), (users, carriers, transmit, transmit)
        super().__init__([Player(self._shape[1:], dtype=torch.complex128)] * users)
        self.bandwidth = check_positive("bandwidth", bandwidth)
        self.noise_power = self._watts("noise_power", noise_power)
        self.max_power = self._watts("max_power", max_power)
        self.circuit_power = self._watts("circuit_power", circuit_power)

        # Two layouts of the cross links turn the sum over interferers into two large products.
        scaled = channels / self._spread(self.noise_power)[..., None] ** 0.5
        self._direct = scaled.diagonal(dim1=-5, dim2=-4).movedim(-1, -4).contiguous().clone()
        scaled.diagonal(dim1=-5, dim2=-4).zero_()
        self._by_sender = scaled.movedim(-5, -3).flatten(-3, -2).contiguous()
        self._by_receiver = scaled.movedim(-4, -2).flatten(-2).mH.contiguous().resolve_conj()

    def _watts(self, name: str, power: Watts) -> float | Tensor:
        """A float if one power serves all users, and otherwise a ``(users,)`` tensor."""
        each = [check_positive(name, one) for one in for_each(name, power, len(self.players))]
        return self.channels.real.new_tensor(each) if len(set(each)) > 1 else each[0]

    def _spread(self, watts: float | Tensor) -> Tensor:
        """Either, shaped to broadcast over covariances."""
        return spread(torch.as_tensor(watts, dtype=torch.float64, device=self.channels.device), 1)

    def _checked(self, covariances: Any) -> Tensor:
        covariances = torch.as_tensor(covariances).to(self._direct)
        if covariances.shape[-4:] != self._shape:
            raise ValueError(
                f"covariances must have shape (..., {str(self._shape)[1:]}, "
                f"got {tuple(covariances.shape)}"
            )
        return covariances

    def gains(self, covariances: Any) -> Tensor:
        """Each user's ``H^H W^-1 H`` on each carrier, where ``W`` is noise plus interference.

        Args:
            covariances: ``(..., users, carriers, transmit, transmit)``, in watts.

        Returns:
            ``(..., users, carriers, transmit, transmit)`` effective channel gains, per watt.

        Raises:
            ValueError: If the covariances have another shape.
        """
        users, receive = self._shape[0], self._direct.shape[-2]
        sent = (self._by_sender @ self._checked(covariances)).unflatten(-2, (users, receive))
        sent = sent.movedim(-3, -5).movedim(-4, -2).flatten(-2)
        disturbance = sent @ self._by_receiver + torch.eye(receive, device=sent.device)
        return self._direct.mH @ torch.linalg.solve(
            disturbance, self._direct.expand(*disturbance.shape[:-1], -1)
        )

    def _nats(self, gains: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's rate in nats a channel use, and ``I + gains @ covariances``."""
        growth = gains @ covariances
        diagonal(growth).add_(1)
        return torch.linalg.slogdet(growth).logabsdet.sum(-1), growth

    def rates(self, covariances: Any) -> Tensor:
        """Each user's Shannon rate, summed over the carriers.

        Args:
            covariances: ``(..., users, carriers, transmit, transmit)``, in watts.

        Returns:
            ``(..., users)`` rates in bit/s.

        Raises:
            ValueError: If the covariances have another shape.
        """
        covariances = self._checked(covariances)
        return self._nats(self.gains(covariances), covariances)[0] * self.bandwidth / math.log(2)

    def energy_efficiency(self, covariances: Any) -> Tensor:
        """Each user's rate over the power that they spend, circuit power included.

        Args:
            covariances: ``(..., users, carriers, transmit, transmit)``, in watts.

        Returns:
            ``(..., users)`` efficiencies in bit/J.

        Raises:
            ValueError: If the covariances have another shape.
        """
        return self.rates(covariances) / (self.circuit_power + trace(self._checked(covariances), 1))

    def uniform_power(self, power: Watts | None = None) -> Tensor:
        """Covariances that spread a power evenly over the carriers and antennas.

        Args:
            power: Watts for every user, or for each; by default half of ``max_power``.

        Returns:
            ``(users, carriers, transmit, transmit)`` covariances.

        Raises:
            ValueError: If ``power`` is not positive and finite, or does not fit the users.
        """
        power = self.max_power / 2 if power is None else self._watts("power", power)
        _, carriers, transmit, _ = self._shape
        even = torch.eye(transmit).to(self._direct).expand(self._shape)
        return even * self._spread(power) / (carriers * transmit)

    def to_actions(self, covariances: Any) -> list[Tensor]:
        """The profile in which users transmit these covariances.

        Args:
            covariances: ``(..., users, carriers, transmit, transmit)``, in watts.

        Returns:
            One ``(..., carriers, transmit, transmit)`` action for each user.

        Raises:
            ValueError: If the covariances have another shape.
        """
        actions = self._checked(covariances) / self._spread(self.max_power)
        if self.objective == "energy_efficiency":
            spent = self.circuit_power + self.max_power * trace(actions, 1)
            actions = actions * spread((self.circuit_power + self.max_power) / spent, 1)
        return list(actions.unbind(-4))

    def to_covariances(self, actions: Profile) -> Tensor:
        """The inverse of `to_actions`.

        Args:
            actions: One ``(..., carriers, transmit, transmit)`` action for each user.

        Returns:
            ``(..., users, carriers, transmit, transmit)`` covariances, in watts.

        Raises:
            ValueError: If the actions do not fit the users.
        """
        self.batch_of(actions)
        stacked = self._checked(torch.stack(list(actions), -4))
        if self.objective == "throughput":
            return stacked * self._spread(self.max_power)
        unused = (1 - trace(stacked, 1)) * self.max_power
        return stacked * spread(
            self.circuit_power * self.max_power / (self.circuit_power + unused), 1
        )

    def initial_actions(self) -> list[Tensor]:
        """Uniform power at half the most, as in the paper.

        Returns:
            One ``(carriers, transmit, transmit)`` action for each user.
        """
        return self.to_actions(self.uniform_power())

    def payoffs(self, actions: Profile) -> Tensor:
        """Each user's energy efficiency or throughput, as ``objective`` says.

        Args:
            actions: One ``(..., carriers, transmit, transmit)`` action for each user.

        Returns:
            ``(..., users)`` payoffs, in bit/J or bit/s.

        Raises:
            ValueError: If the actions do not fit the users.
        """
        score = self.rates if self.objective == "throughput" else self.energy_efficiency
        return score(self.to_covariances(actions))

    def gradients(self, actions: Profile) -> list[Tensor]:
        """In closed form, from the rate ``R`` and its gradient ``G`` in the covariance ``Q``.

        For energy efficiency it is ``Pmax / (Pc + Pmax) * (G - (R - tr(G Q)) / Pc * I)``.

        Args:
            actions: One ``(..., carriers, transmit, transmit)`` action for each user.

        Returns:
            One ``(..., carriers, transmit, transmit)`` gradient for each user.

        Raises:
            ValueError: If the actions do not fit the users.
        """
        covariances = self.to_covariances(actions)
        gains = self.gains(covariances)
        nats, growth = self._nats(gains, covariances)
        gradient, scale = torch.linalg.solve(growth, gains), self.max_power
        if self.objective == "energy_efficiency":
            surplus = (nats - inner(covariances, gradient, 1)) / self.circuit_power
            diagonal(gradient).sub_(surplus[..., None, None])
            scale = scale / (self.circuit_power + self.max_power)
        return list((gradient * self._spread(scale * self.bandwidth / math.log(2))).unbind(-4))


def check_mimo(game: Game, method: str) -> None:
    """Refuse another game for a ``method`` that works from the channels."""
    if not isinstance(game, MIMOGame):
        raise TypeError(
            f"{method} works from the channels of a MIMOGame, but found {type(game).__name__}; "
            "for any other game, use play, and check the result with nash_gap"
        )
