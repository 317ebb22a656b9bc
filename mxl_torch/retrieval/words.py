"""Searching by words: among the labels and ids, and among the images if the encoder reads text.

Only the angle between a text and an image means anything, and a metric that was learned on images
spoils it. So an index keeps the signatures, if its encoder also reads text.
"""

import re
import unicodedata
from typing import Any

import numpy as np
import torch
from torch.nn.functional import normalize

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch.data.images.models.interface import READS_TEXT
from mxl_torch.data.images.records import encoder_name


def reads_words(source: dict[str, Any]) -> bool:
    return bool(source.get("encoder", {}).get(READS_TEXT))


def unread(text: str, source: dict[str, Any]) -> ValueError:
    """For words that are no name, where the encoder cannot read them."""
    record = source.get("encoder")
    cause = f"its encoder is {encoder_name(record)}" if record else "it records no encoder"
    return ValueError(
        f"no label or id matches {text[:60]!r}, and the index cannot be searched by other words: "
        f"{cause}. Encode the images with a model that has a text tower, such as "
        "google/siglip-base-patch16-224, and fit and index those"
    )


def as_texts(text: Any) -> list[str]:
    texts = [text] if isinstance(text, str) else text
    texts = list(texts) if isinstance(texts, list | tuple | np.ndarray) else []
    if not texts or not all(isinstance(one, str) and one.strip() for one in texts):
        raise ValueError(f"text must be some words, or a list of such; got {str(text)[:60]!r}")
    if any(re.search("[\ud800-\udfff]", one) for one in texts):
        raise ValueError("the text has half of a character, as when an emoji is cut in two")
    return texts


def _words(text: str) -> list[str]:
    """Without regard to case, accents and what stands between them."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text).casefold())
    return re.findall(r"[^\W_]+", plain) or [text.strip()]


class Named:
    """Which items some words name."""

    def __init__(self, ids: Array, labels: Array) -> None:
        names, self._codes = np.unique(labels, return_inverse=True)
        self._labels, self._ids = list(map(_words, names.tolist())), dict[str, list[int]]()
        for row, name in enumerate(ids.tolist()):
            file = (name := name.casefold()).rpartition("/")[2]
            for form in {name, file, file.rpartition(".")[0]}:
                self._ids.setdefault(form, []).append(row)

    def grades(self, text: str) -> Array:
        """For each item: 3 for its id, 2 for its label, 1 for some words of that, and else 0."""
        wanted = _words(text)
        by_label = [(wanted == words) + ({*wanted} <= {*words}) for words in self._labels]
        grades = np.array(by_label, int)[self._codes]
        grades[self._ids.get(text.strip().casefold(), [])] = 3
        return grades


@torch.autocast("cpu", enabled=False)
def squares_by_angle(items: Rows, text: Array) -> Array:
    """Each item's squared distance from a text's signature, as unit vectors."""
    query = normalize(torch.from_numpy(text), dim=0)
    blocks = (torch.from_numpy(items[piece]).float() for piece in pieces(*items.shape))
    return 2 - 2 * np.concatenate([np.zeros(0), *((normalize(b) @ query).numpy() for b in blocks)])
