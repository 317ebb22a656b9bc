"""Imperfect feedback: noise on what a player observes, and when they observe it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mxl_torch.games.checks import check_count
from mxl_torch.psd.blocks import inner, spread

_DISTRIBUTIONS = ("gaussian", "uniform", "lognormal")


@dataclass(frozen=True)
class Noise:
    """Zero-mean noise whose root-mean-square Frobenius norm is ``level`` times the signal's.

    Args:
        level: 1 is the paper's 100%. The norm is taken over all blocks of one player.
        distribution: Of the independent entries: ``"gaussian"``, ``"uniform"``, or
            ``"lognormal"``, which is ``exp`` of a standard normal, centred.
        hermitian: Otherwise the noise has a skew part, which MXL discards.

    Raises:
        ValueError: If ``level`` is negative or not finite, or the distribution is unknown.
    """

    level: float
    distribution: str = "gaussian"
    hermitian: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.level < math.inf:
            raise ValueError(f"the noise's level must be finite and at least 0, got {self.level}")
        if self.distribution not in _DISTRIBUTIONS:
            raise ValueError(
                f"distribution must be one of {_DISTRIBUTIONS}, got {self.distribution!r}"
            )

    def add_to(
        self, signal: Tensor, block_dims: int = 0, generator: torch.Generator | None = None
    ) -> Tensor:
        """Add noise to matrices.

        Args:
            signal: ``(..., n, n)``, real or complex. It is left as it is.
            block_dims: How many of the last leading dimensions are blocks under one norm.
            generator: A CPU generator to draw from; by default torch's own.

        Returns:
            A noisy copy of ``signal``.
        """
        parts, size = 1 + signal.is_complex(), signal.shape[-1]
        draws = torch.empty(*signal.shape, parts, dtype=signal.dtype.to_real(), device="cpu")
        if self.distribution == "uniform":
            draws.uniform_(-(3**0.5), 3**0.5, generator=generator)
        else:
            draws.normal_(generator=generator)
        if self.distribution == "lognormal":
            draws = (draws.exp() - math.e**0.5) / (math.e**2 - math.e) ** 0.5
        noise = (torch.view_as_complex(draws) if signal.is_complex() else draws[..., 0]).to(
            signal.device
        )
        energy = parts * size**2  # the expected squared norm of one block
        if self.hermitian:
            noise = (noise + noise.mH) / 2
            energy = size**2 if signal.is_complex() else size * (size + 1) // 2
        energy *= math.prod(signal.shape[signal.ndim - 2 - block_dims : -2])
        return signal + noise * spread(
            self.level * (inner(signal, signal, block_dims) / energy).sqrt(), block_dims
        )


def as_noise(noise: Any) -> Noise | None:
    """A number stands for Gaussian noise of that level."""
    if noise is None or isinstance(noise, Noise):
        return noise
    level = noise.tolist() if hasattr(noise, "tolist") else noise
    if not isinstance(level, Real):
        raise TypeError(f"noise must be one number or a Noise, got {noise!r}")
    return Noise(float(level)) if level else None


def sampled_entries(gradient: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Each entry with this chance, together with its mirror image, scaled to keep the mean.

    This follows Li and Assaad (arXiv:1802.06652), from whose abstract it is reconstructed.
    """
    kept = (torch.rand(gradient.shape, generator=generator, device="cpu") < share).triu()
    return gradient * (kept | kept.mT).to(gradient.device) / share


@dataclass(frozen=True)
class Asynchronous:
    """Each player has their own timer and step count, and feedback may be out of date.

    All runs of a batch share the timers and delays.

    Args:
        rates: The chance that a player's timer fires in an epoch: one for all, or one for each.
        max_delay: In each epoch, gradients are taken where each player's action is from up to this
            many epochs before, chosen uniformly.

    Raises:
        ValueError: If a rate is not in (0, 1], or ``max_delay`` is not an integer of at least 0.
    """

    rates: float | Sequence[float] = 0.5
    max_delay: int = 0

    def __post_init__(self) -> None:
        rates = torch.as_tensor(self.rates, device="cpu")
        if rates.ndim > 1 or not ((rates > 0) & (rates <= 1)).all():
            raise ValueError(f"rates must be above 0 and at most 1, got {self.rates}")
        check_count("max_delay", self.max_delay, 0)

    def draw(self, players: int, generator: torch.Generator) -> tuple[list[bool], list[int]]:
        """Draw the timers and delays of one epoch.

        Args:
            players: How many players there are.
            generator: The generator to draw from.

        Returns:
            fires: For each player, whether they update.
            delays: For each player, how many epochs old their action is in the feedback.

        Raises:
            ValueError: If ``rates`` is a sequence of another length than ``players``.
        """
        rates = torch.as_tensor(self.rates, device="cpu")
        if rates.ndim and len(rates) != players:
            raise ValueError(f"found {len(rates)} rates for {players} players")
        fires = torch.rand(players, generator=generator, device="cpu") < rates
        return fires.tolist(), torch.randint(
            self.max_delay + 1, (players,), generator=generator, device="cpu"
        ).tolist()
