"""Radio propagation: COST-231 Hata path loss, and 3GPP fading with Doppler."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mxl_torch.psd.blocks import check_positive

_SINUSOIDS = 20
# Tap delays in nanoseconds and powers in decibels, from 3GPP TS 36.101, annex B.
PROFILES = {
    "EPA": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "EVA": (
        [0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
        [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
    ),
    "ETU": ([0, 50, 120, 200, 230, 500, 1600, 2300, 5000], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
}


def dbm_to_watts(dbm: float) -> float:
    """Convert a power from dBm to watts.

    Args:
        dbm: Decibels above one milliwatt.

    Returns:
        The power in watts.

    Examples:
        >>> dbm_to_watts(20)
        0.1
    """
    return 10 ** ((dbm - 30) / 10)


def hata_path_loss(
    distance: float | Tensor,
    frequency: float = 2.5e9,
    base_height: float = 32.0,
    mobile_height: float = 1.5,
) -> Tensor:
    """COST-231 Hata path loss for a medium city.

    With ``f`` in megahertz, ``d`` in kilometres and logarithms to base 10:

        loss = 46.3 + 33.9 log f - 13.82 log base_height - a + (44.9 - 6.55 log base_height) log d
        a = (1.1 log f - 0.7) mobile_height - (1.56 log f - 0.8)

    The model is stated for 1.5 to 2 GHz and 1 to 20 km; the paper extrapolates it.

    Args:
        distance: Metres, as a number or a tensor of any shape.
        frequency: The carrier frequency, in hertz.
        base_height: The height of the base station's antenna, in metres.
        mobile_height: The height of the user's antenna, in metres.

    Returns:
        The loss in decibels, in float64 and with the shape of ``distance``.

    Raises:
        ValueError: If an argument is not positive.

    Examples:
        At 1 km, ``log d`` is 0, and with the defaults the other terms are:

        >>> round(46.3 + 115.1902 - 20.8012 - 0.0558, 3)
        140.633
        >>> round(hata_path_loss(1000).item(), 3)
        140.633
    """
    kilometres = torch.as_tensor(distance, dtype=torch.float64) / 1000
    if not (kilometres > 0).all():
        raise ValueError("distance must be positive")
    band = math.log10(check_positive("frequency", frequency) / 1e6)
    mast = math.log10(check_positive("base_height", base_height))
    mobile = (1.1 * band - 0.7) * check_positive("mobile_height", mobile_height) - (
        1.56 * band - 0.8
    )
    return 46.3 + 33.9 * band - 13.82 * mast - mobile + (44.9 - 6.55 * mast) * kilometres.log10()


class Fading:
    """Independent multipath Rayleigh channels of unit mean power, each tap with a Jakes spectrum.

    Args:
        shape: The shape of the array of channels.
        profile: ``"EPA"``, ``"EVA"`` or ``"ETU"``.
        doppler: The largest Doppler shift, in hertz.
        generator: Draws each tap's sinusoids.

    Raises:
        ValueError: If the profile is not one of those three.
    """

    def __init__(
        self,
        shape: Sequence[int],
        profile: str = "ETU",
        doppler: float = 0.0,
        generator: torch.Generator | None = None,
    ) -> None:
        if profile not in PROFILES:
            raise ValueError(f"profile must be one of {list(PROFILES)}, got {profile!r}")
        delays, decibels = (torch.tensor(row, dtype=torch.float64) for row in PROFILES[profile])
        self.delays, self.powers = delays * 1e-9, (decibels * math.log(10) / 10).softmax(0)
        drawn = torch.rand(
            2, *shape, len(delays), _SINUSOIDS, generator=generator, dtype=torch.float32
        )
        angles = 2 * math.pi * (torch.arange(_SINUSOIDS) + drawn[0] - 0.5) / _SINUSOIDS
        self._speeds, self._phases = 2 * math.pi * doppler * angles.cos(), 2 * math.pi * drawn[1]

    def taps(self, time: float) -> Tensor:
        """The gain of each propagation path.

        Args:
            time: In seconds.

        Returns:
            ``(*shape, taps)`` complex gains.
        """
        # In single precision, a day's phase would be too large for a millisecond to change it.
        turned = torch.add(self._phases, self._speeds.double(), alpha=time)
        phases = turned.remainder_(2 * math.pi).float()
        return (
            torch.complex(phases.cos().sum(-1), phases.sin().sum(-1))
            * (self.powers / _SINUSOIDS).sqrt()
        )

    def response(self, time: float, frequencies: Tensor) -> Tensor:
        """The frequency response of each channel.

        Args:
            time: In seconds.
            frequencies: ``(f,)`` offsets from the centre frequency, in hertz.

        Returns:
            ``(*shape, f)`` complex gains.
        """
        return self.taps(time) @ torch.exp(-2j * math.pi * self.delays[:, None] * frequencies)
