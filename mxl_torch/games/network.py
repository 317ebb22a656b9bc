"""The paper's cellular network, as a source of channels for `MIMOGame`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mxl_torch.games.channels import Fading, dbm_to_watts, hata_path_loss
from mxl_torch.games.checks import check_count, for_each
from mxl_torch.games.mimo import MIMOGame
from mxl_torch.psd.blocks import check_positive

_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class _Drop:
    """One random placement: users' ``(users, 2)`` positions and headings, and their fading."""

    positions: Tensor
    headings: Tensor
    frequencies: Tensor
    fading: list[Fading]


@dataclass(frozen=True)
class CellularNetwork:
    """Cells on a square grid, each with a receiver at its centre and one user somewhere in it.

    The defaults are the paper's. Units are metres, hertz and seconds, but speeds are in km/h.

    Args:
        seed: One seed, or several for a batch of networks.
        users: How many. Their cells fill the grid row by row. By default the grid is full.
        side: Cells along one side of the grid: by default the fewest that hold the users, or 5.
        carriers: How many the users share, drawn from 1,024.
        transmit_antennas: Of each user.
        receive_antennas: Of each receiver.
        speed: Of all users, or of each. They move in straight lines.
        profile: The fading profile of all users, or of each: ``"EPA"``, ``"EVA"`` or ``"ETU"``.
        cell_size: The side of a cell.
        min_distance: Shorter distances count as this one in the path loss.
        frequency: The centre frequency.
        carrier_spacing: The bandwidth of one carrier.
        noise_figure: Decibels that a receiver adds to the thermal noise.

    Raises:
        ValueError: If a count, length or frequency is not positive, there are over 1,024 carriers,
            the grid is too small for the users, a speed is negative, or ``speed`` or ``profile``
            has another length than the users.
    """

    seed: int | Sequence[int] = 0
    _: KW_ONLY
    users: int | None = None
    side: int | None = None
    carriers: int = 8
    transmit_antennas: int = 4
    receive_antennas: int = 8
    speed: float | Sequence[float] = 0.0
    profile: str | Sequence[str] = "ETU"
    cell_size: float = 1000.0
    min_distance: float = 35.0
    frequency: float = 2.5e9
    carrier_spacing: float = 11e3
    noise_figure: float = 7.0

    def __post_init__(self) -> None:
        for name in ("users", "side", "carriers", "transmit_antennas", "receive_antennas"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        users, side = self._grid
        if users > side**2:
            raise ValueError(f"a grid with side={side} has too few cells for {users} users")
        object.__setattr__(self, "users", users)
        object.__setattr__(self, "side", side)
        for name in ("cell_size", "min_distance", "frequency", "carrier_spacing"):
            check_positive(name, getattr(self, name))
        if self.carriers > 1024:
            raise ValueError(f"carriers must be at most 1024, got {self.carriers}")
        if not all(0 <= speed < math.inf for speed in self._each("speed")):
            raise ValueError(f"speed must be finite and at least 0, got {self.speed}")
        self._each("profile")

    @property
    def _grid(self) -> tuple[int, int]:
        """The users and the side, either of which may follow from the other."""
        users = self.users or (self.side or 5) ** 2
        return users, self.side or math.ceil(math.sqrt(users))

    def _each(self, name: str) -> list[Any]:
        return for_each(name, getattr(self, name), self._grid[0])

    @property
    def noise_power(self) -> float:
        """Watts of thermal noise on one carrier, with the receiver's noise figure."""
        return dbm_to_watts(-174 + self.noise_figure) * self.carrier_spacing

    @cached_property
    def _centres(self) -> Tensor:
        users, side = self._grid
        line = self.cell_size * torch.arange(side, dtype=torch.float64)
        return torch.cartesian_prod(line, line)[:users]

    @cached_property
    def _drops(self) -> list[_Drop]:
        drops, users = [], len(self._centres)
        shape = (users, self.receive_antennas, self.transmit_antennas)
        for seed in self.seed if isinstance(self.seed, Iterable) else [self.seed]:
            generator = torch.Generator().manual_seed(int(seed))
            drawn = torch.rand(users, 3, generator=generator, dtype=torch.float64)
            headings = torch.view_as_real(torch.exp(2j * math.pi * drawn[:, 2]))
            offsets = torch.randperm(1024, generator=generator)[: self.carriers] - 512
            fading = [
                Fading(shape, profile, speed / 3.6 * self.frequency / _LIGHT, generator)
                for speed, profile in zip(self._each("speed"), self._each("profile"), strict=True)
            ]
            positions = self._centres + self.cell_size * (drawn[:, :2] - 0.5)
            drops.append(
                _Drop(positions, headings, self.carrier_spacing * offsets.double(), fading)
            )
        return drops

    def _batched(self, values: list[Tensor]) -> Tensor:
        return torch.stack(values) if isinstance(self.seed, Iterable) else values[0]

    def _distances(self, drop: _Drop, time: float) -> Tensor:
        travelled = torch.tensor(self._each("speed"))[:, None] / 3.6 * time * drop.headings
        return (
            (self._centres[:, None] - drop.positions - travelled)
            .norm(dim=-1)
            .clamp_min(self.min_distance)
        )

    def distances(self, time: float = 0.0) -> Tensor:
        """How far each user is from each receiver.

        Args:
            time: In seconds.

        Returns:
            ``(..., receivers, users)`` metres, raised to ``min_distance``. The leading dimension
                is there if ``seed`` is a sequence.
        """
        return self._batched([self._distances(drop, time) for drop in self._drops])

    def channels(self, time: float = 0.0) -> Tensor:
        """The amplitude gains of path loss and fading, in the shape that `MIMOGame` takes.

        Args:
            time: In seconds.

        Returns:
            ``(..., receivers, users, carriers, receive, transmit)`` complex gains.

        Raises:
            ValueError: If a fading profile is unknown.
        """
        fading = [
            torch.stack([user.response(time, drop.frequencies) for user in drop.fading], 1)
            for drop in self._drops
        ]
        amplitudes = 10 ** (-hata_path_loss(self.distances(time), self.frequency) / 20)
        return self._batched(fading).movedim(-1, -3) * amplitudes[..., None, None, None]

    def game(self, time: float = 0.0, **options: Any) -> MIMOGame:
        """The game on this network's channels, with its noise power and bandwidth.

        Args:
            time: In seconds.
            **options: For `MIMOGame`, such as ``objective``, or ``max_power`` for all or each.

        Returns:
            The game at that time, batched if ``seed`` is a sequence.

        Raises:
            ValueError: If a fading profile is unknown, or `MIMOGame` refuses an option.
        """
        units: dict[str, Any] = {"noise_power": self.noise_power, "bandwidth": self.carrier_spacing}
        return MIMOGame(self.channels(time), **units | options)
