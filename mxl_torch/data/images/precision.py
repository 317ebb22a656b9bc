"""Whether a network's products are taken in bfloat16, which has a third of the usual digits.

Some processors do that several times faster. It changes a signature slightly, so the choice is part
of the encoder's record, and later queries follow it where they can.
"""

import platform
import warnings
from dataclasses import replace
from typing import Any

import torch

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.images.models.interface import Encoder

KEY = "precision"  # a record has it only if it is not the first of these
USUAL, HALF = "float32", "bfloat16"
FASTEST = HALF  # which a library's network takes unasked


def check_precision(precision: Any) -> None:
    if precision not in (None, USUAL, HALF):
        raise ValueError(f"{argument(KEY)} must be {USUAL!r} or {HALF!r}, got {precision!r}")


def with_precision(
    encoder: Encoder, asked: str | None, recorded: dict[str, Any], device: torch.device
) -> Encoder:
    """The encoder in the precision that is asked for, or else recorded, if it can run in that.

    With neither, a library's network takes the faster. The user's own code stays as it is.
    """
    usual = recorded.get(KEY) if recorded else USUAL if encoder.record.get("custom") else FASTEST
    if (asked or usual) != HALF:
        return encoder
    if encoder.record["name"] in ("pixels", "onnx"):
        cause = f"the {encoder.record['name']} encoder has a precision of its own"
    elif not has_bfloat16(device):
        cause = f"this processor has no instructions for {HALF}, so the encoder runs in {USUAL}"
    else:
        return replace(encoder, record=encoder.record | {KEY: HALF})
    if asked:
        warnings.warn(f"{HALF} is not used: {cause}", stacklevel=2)
    return encoder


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
