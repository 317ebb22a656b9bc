"""The tuned weights of a last block, and the signatures that an encoder gives with them.

A tuned signature is twice as long: the frozen encoder's, and then the tuned block's. So a frozen
one can never be taken for it, and plain distances and words still have what they need.
"""

import copy
import hashlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.stack import Stack
from mxl_torch.data.images.tuning.last_block import Tail

TUNED = "tuned"  # in an encoder's record, and before the names of a file's arrays


class Tuning(str):
    """The hash of some tuned ``weights``, which it carries wherever a record goes in memory.

    JSON keeps only the hash. The files of a metric and an index keep the weights beside it.
    Each weight is named after the values that it replaces, since libraries rename their layers.
    """

    weights: dict[str, Array]

    @classmethod
    def of(cls, weights: dict[str, Array]) -> "Tuning":
        tuning = cls(_hash(*(weights[name] for name in sorted(weights))))
        tuning.weights = weights
        return tuning

    @classmethod
    def between(cls, frozen: Tail, tuned: Tail) -> "Tuning":
        """The weights in which a trained copy differs."""
        pairs = zip(_named(frozen), (one.detach().cpu() for one in tuned.parameters()), strict=True)
        return cls.of({name: new.numpy() for (name, old), new in pairs if not new.equal(old)})

    @torch.inference_mode(False)
    @torch.no_grad()
    def applied(self, frozen: Tail) -> Tail:
        """A copy of the frozen tail with these weights."""
        places = dict(_named(tail := copy.deepcopy(frozen)))
        if self.weights.keys() - places.keys():
            raise ValueError(
                "the encoder's last block is not the one that was tuned; "
                "its library may have rearranged it, so fit the metric again"
            )
        for name, values in self.weights.items():
            places[name].copy_(torch.tensor(values, device="cpu").view_as(places[name]))
        return tail


def _hash(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays))).hexdigest()[:16]


def _named(tail: Tail) -> Iterator[tuple[str, Tensor]]:
    seen = Counter[str]()
    for weight in tail.parameters():
        seen[mark := _hash(weight.detach().numpy())] += 1
        yield f"{mark}-{seen[mark]}", weight


def tuning_of(source: dict[str, Any] | None) -> Any:
    """The `Tuning` of a source's encoder, or just its hash; None if it is frozen."""
    return ((source or {}).get("encoder") or {}).get(TUNED)


def with_tuning(source: dict[str, Any], tuning: str | None) -> dict[str, Any]:
    """The source for the same encoder with another tuning, or frozen."""
    record = {key: value for key, value in source["encoder"].items() if key != TUNED}
    return source | {"encoder": record | ({TUNED: tuning} if tuning else {})}


def first_half(rows: Array) -> Array:
    """The frozen part of tuned signatures."""
    return rows[:, : rows.shape[1] // 2]


def frozen_part(signatures: Rows, source: dict[str, Any] | None) -> Rows:
    """What the frozen encoder gave, among signatures of this source."""
    if not tuning_of(source):
        return signatures
    return (
        first_half(signatures)
        if isinstance(signatures, np.ndarray)
        else Stack([signatures], first_half)
    )


def packed(source: dict[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
    """A file's arrays for any tuned weights, and the source as plain values."""
    if not isinstance(tuning := tuning_of(source), Tuning):
        return {}, source
    arrays = {f"{TUNED}.{name}": values for name, values in tuning.weights.items()}
    return arrays, with_tuning(source, str(tuning))


def unpacked(arrays: dict[str, Array], source: dict[str, Any]) -> dict[str, Any]:
    """The source with the tuned weights among a file's arrays."""
    parts = ((*name.partition("."), values) for name, values in arrays.items())
    weights = {name: values for kind, _, name, values in parts if kind == TUNED}
    return with_tuning(source, Tuning.of(weights)) if weights else source
