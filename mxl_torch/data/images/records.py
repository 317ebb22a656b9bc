"""The record that names an encoder, and telling whether two records name the same one.

A network is known by its *fingerprint*: a hash of its tensors, and a sample of what its
preprocessing and its network make of one fixed picture. So a model stays the same when it is
moved, renamed or saved again. A record without one is known by its files' checksum.
"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.threads import on_cores
from mxl_torch.data.images import reduction, running
from mxl_torch.data.images.models.interface import READS_TEXT, Encoder, fixed_picture
from mxl_torch.data.images.tuning.tuned import TUNED

# The records' names for models that are wholly in the file or folder at ``weights``
STORED = ("onnx", "folder")
FINGERPRINT = "fingerprint"
_SAMPLE = 12
# Shares of a sample's length. Single precision rounds below the first on any machine. With the same
# tensors, another processor or release of a library can resize or quantise up to the last.
_ROUNDING, _UNNOTICED, _DRIFT = 1e-4, 2e-3, 5e-2


def with_fingerprint(encoder: Encoder, device: torch.device) -> Encoder:
    """A library's model is tried on the CPU, and the user's own code on its ``device``."""
    image = torch.as_tensor(encoder.prepare(fixed_picture()))
    is_own = encoder.record.get("custom")
    with running.evaluating(encoder, device if is_own else torch.device("cpu")) as run:
        # On one core, since the last digits depend on their number, and a cache would notice.
        rows = run([image, image]) if is_own else on_cores(1, lambda: run([image]))
    signature = rows[0].astype(np.float64)
    # Cosines, since the numbers of a random generator may change between its releases.
    weights = np.cos(np.outer(np.arange(1, _SAMPLE + 1), np.arange(1, len(signature) + 1) ** 2))
    fingerprint = {
        "tensors": encoder.tensors,
        "shape": [*image.shape, len(signature)],
        "input": _rounded([part.double().mean() for part in image.ravel().chunk(_SAMPLE)]),
        "output": _rounded(weights @ signature),
    }
    return replace(encoder, record=encoder.record | {FINGERPRINT: fingerprint})


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.7g}") for value in np.nan_to_num(np.asarray(values, float))]


def check_same_encoder(found: dict[str, Any] | None, expected: dict[str, Any] | None) -> None:
    """Refuse signatures that are known to come from another encoder than those they will meet."""
    if not found or not expected:
        return
    if found.get(TUNED) != expected.get(TUNED):
        ours, theirs = ("tuned" if TUNED in one else "frozen" for one in (found, expected))
        raise ValueError(
            f"the signatures come from a {ours} encoder, but must match "
            f"{'one that was tuned otherwise' if ours == theirs else f'a {theirs} one'}"
        )
    aside = dict.fromkeys(["weights", reduction.KEY, running.KEY, FINGERPRINT, READS_TEXT, TUNED])
    if is_known := FINGERPRINT in found and FINGERPRINT in expected:
        same = _compute_alike(found[FINGERPRINT], expected[FINGERPRINT])
    else:
        same = found | aside == expected | aside
    if same:
        if reduction.KEY in found.keys() - expected.keys():
            warnings.warn(
                "these signatures are of JPEGs decoded at a reduced size, and those that they meet "
                "are not, so they differ slightly; give the images themselves to avoid this",
                stacklevel=2,
            )
        return
    ours, theirs = _described(found), _described(expected)
    message = f"the signatures come from {ours}, but must match {theirs}"
    are_own = found.get("custom") and expected.get("custom")
    if are_own and not is_known and found["size"] == expected["size"]:
        warnings.warn(f"{message}; this is right only if both name the same code", stacklevel=2)
        return
    if found.get("output") != expected.get("output"):
        remedy = argument("like", flag="mxl embed --metric")
        message += f", which took another of its outputs; encode the images with {remedy}"
    elif ours == theirs:
        message += ", whose weights or preprocessing were different"
    raise ValueError(message)


def _compute_alike(found: dict[str, Any], expected: dict[str, Any]) -> bool:
    if found["shape"] != expected["shape"]:
        return False
    prepared, gap = (_gap(found[key], expected[key]) for key in ("input", "output"))
    if found["tensors"] != expected["tensors"]:  # they may be laid out in another way
        return gap <= _ROUNDING and prepared <= _ROUNDING
    if prepared > 5 * _UNNOTICED or gap > _DRIFT:
        return False
    if gap > _UNNOTICED:
        warnings.warn(
            f"the encoder has the right weights, but its signatures differ by about {gap:.1%} from "
            "those that they meet; its preprocessing, its library or the processor has changed",
            stacklevel=3,
        )
    return True


def _gap(found: list[float], expected: list[float]) -> float:
    return float(np.linalg.norm(np.subtract(found, expected)) / (np.linalg.norm(expected) or 1))


def encoder_name(record: dict[str, Any]) -> str:
    """A record in a word or two, without the paths of a machine."""
    name, weights = str(record.get("name")), Path(record.get("weights") or "").name
    if name == "pixels":
        return f"raw pixels, {record['size']} by {record['size']}"
    if name in STORED:
        name = weights
    elif weights:
        name += f", with the weights {weights}"
    return f"{name}, with its last block tuned" if TUNED in record else name


def _described(record: dict[str, Any]) -> str:
    name, weights = record.get("name"), record.get("weights")
    text = f"the model {weights}" if name in STORED else f"the encoder {name}"
    if "commit" in record:
        text += f" at commit {record['commit'][:8]}"
    if "weights_sha256" in record:
        if name not in STORED:
            text += f" with the weights {weights}"
        text += f" (checksum {record['weights_sha256'][:8]})"
    if "size" in record:
        text += f" at {record['size']} pixels"
    return text
