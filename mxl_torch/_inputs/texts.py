"""Arrays of text whose size follows that of the text.

NumPy's text arrays give every entry the room of the longest. Where a few long entries would waste
most of it, the array holds Python's strings instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# An array may be this wide, or else so many times as wide as its mean entry.
NARROW, _WASTE = 64, 4


def text_array(texts: Sequence[str]) -> NDArray[Any]:
    widest = max(map(len, texts), default=0)
    return np.array(texts, object if _wastes(widest, texts) else str)


def concatenated(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Arrays of text, one after the other."""
    if all(array.dtype.kind == "U" and array.itemsize <= 4 * NARROW for array in arrays):
        return np.concatenate(arrays)
    return text_array([text for array in arrays for text in array.tolist()])


def _wastes(widest: int, texts: Sequence[str]) -> bool:
    return widest > NARROW and widest * len(texts) > _WASTE * sum(map(len, texts))
