"""The type in which a network's products are taken. Fewer digits are faster.

They change a signature slightly, so the choice is part of the encoder's record, and later queries
follow it where they can.
"""

import platform
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.images import eight_bits
from mxl_torch.data.images.models.interface import Encoder, fixed_picture
from mxl_torch.data.images.running import HALF, INT8, KEY, USUAL, evaluating

FASTEST: tuple[str, ...] = (INT8, HALF)  # a library's network takes the first that suits it
MOST_ROUNDING = 0.2  # of a signature's length; a network that 8 bits change by more does without


def check_precision(precision: Any) -> None:
    if precision not in (None, USUAL, HALF, INT8):
        raise ValueError(
            f"{argument(KEY)} must be {USUAL!r}, {HALF!r} or {INT8!r}, got {precision!r}"
        )


def with_precision(
    encoder: Encoder, asked: str | None, recorded: dict[str, Any], device: torch.device
) -> Encoder:
    """The encoder in the precision that is asked for, or else recorded, if it can run in that.

    With neither, a library's network takes the fastest. The user's own code stays as it is.
    """
    if encoder.record.get(KEY, USUAL) == (asked or recorded.get(KEY)):
        return encoder  # which is loaded already, and keeps what it has prepared
    encoder = replace(encoder, record={k: v for k, v in encoder.record.items() if k != KEY})
    given = asked or (recorded.get(KEY, USUAL) if recorded or encoder.record.get("custom") else "")
    for kind in [given] if given else FASTEST:
        if kind == USUAL:
            break
        made = replace(encoder, record=encoder.record | {KEY: kind})
        if not (cause := _obstacle(encoder, kind, device)) and (given or _serves(made, encoder)):
            return made
        if asked:
            warnings.warn(f"{kind} is not used: {cause}", stacklevel=2)
    return encoder


def _obstacle(encoder: Encoder, kind: str, device: torch.device) -> str:
    if encoder.record["name"] in ("pixels", "onnx"):
        return f"the {encoder.record['name']} encoder has a precision of its own"
    if kind == HALF and not has_bfloat16(device):
        return f"this processor has no instructions for {HALF}, so the encoder runs in {USUAL}"
    is_able = device.type == "cpu" and not encoder.record.get("custom")
    if kind == INT8 and not (is_able and eight_bits.suits(encoder.network)):
        return f"it is for a library's transformer on the CPU, so the encoder runs in {USUAL}"
    return ""


def _serves(made: Encoder, exact: Encoder) -> bool:
    """Eight bits are known to be faster only on x86, and some networks do not bear them."""
    if made.record[KEY] != INT8:
        return True
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return False
    rows, image = [], exact.prepare(fixed_picture())
    for one in (made, exact):
        with evaluating(one, torch.device("cpu")) as run:
            rows.append(run([image]))
    return bool(np.linalg.norm(rows[0] - rows[1]) <= MOST_ROUNDING * np.linalg.norm(rows[1]))


def has_bfloat16(device: torch.device) -> bool:
    """Whether it has instructions for it. Without those, torch imitates them slowly."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    # On x86, the first test passes for any processor with AVX-512.
    return bool(torch.ops.mkldnn._is_mkldnn_bf16_supported()) and (
        platform.machine().lower() not in ("x86_64", "amd64")
        or torch.cpu._is_avx512_bf16_supported()
    )
