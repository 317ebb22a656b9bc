"""Answering queries from one state of an index's file."""

import hashlib
import threading
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mxl_torch._inputs.metadata import parsed
from mxl_torch._reports.answers import Named
from mxl_torch._reports.neighbours import listed
from mxl_torch._reports.pages import small_jpeg
from mxl_torch.data import Dataset
from mxl_torch.data.images import reduction
from mxl_torch.data.images.decoding import decode_image
from mxl_torch.retrieval import Index
from mxl_torch.retrieval.words import reads_words
from mxl_torch.serving.requests import MOST_PIXELS, Query

_REMEMBERED, _THUMBNAIL, _TRIED = 16, 256, 16
_MOST_VALUES = 200  # of a name of the metadata that is offered as a filter


class Answerer:
    """An index that is ready for requests."""

    def __init__(self, path: Path, backend: str | None) -> None:
        self.index = index = Index.load(path, backend=backend)
        # The page asks for a photo's name and then for its neighbours, and it is encoded once.
        self._recent: dict[bytes, Dataset] = {}
        self._backend, self._turn, self.no_images = backend, threading.Lock(), ""
        try:
            index.encode(Image.new("RGB", (64, 64), "grey"))  # which loads the encoder
        except (ValueError, OSError, ImportError) as error:
            self.no_images = str(error)
        self.facts = {
            "items": len(index),
            "dimensions": index.dim,
            "distance": index.distance,
            "labels": any(index.labels),
            "images": not self.no_images,
            "text": not self.no_images and reads_words(index.source),
            "lowest_unknown_rate": index.lowest_unknown_rate,
            "filters": {
                name: sorted(values)
                for name, column in index.metadata.items()
                if 0 < len(values := set(column.tolist()) - {""}) <= _MOST_VALUES
            },
        }
        if any(index.labels):  # the first call finds the odds
            index.identify(np.ones(index.dim), backend=backend)

    @property
    def pictures_missing(self) -> bool:
        """Whether any of a few items' images is no longer where it was indexed from."""
        files = self.index.files
        sample = [] if files is None else files[:: 1 + len(files) // _TRIED].tolist()
        return not all(Path(file).exists() for file in sample if file)

    def search(
        self, query: Query, k: int, max_distance: float | None, where: list[str]
    ) -> dict[str, Any]:
        """What ``mxl search --json`` prints."""
        how: Any = {"where": parsed(where), "backend": self._backend}
        if query.kind in ("text", "item"):
            found = self.index.search(None, k, max_distance, **how | {query.kind: query.value})
        else:
            found = self.index.search(self._signatures(query), k, max_distance, **how)
        names = enumerate(self._names(query))
        return {"results": [{"query": name, "neighbours": listed(found, n)} for n, name in names]}

    def identify(
        self, query: Query, unknown_rate: float | None, top: int, where: list[str]
    ) -> dict[str, Any]:
        """What ``mxl identify --json`` prints."""
        if query.kind in ("text", "item"):
            raise ValueError(
                f"give {query.kind} to /search; /identify takes an image or signatures"
            )
        how: Any = {"top": top, "where": parsed(where), "backend": self._backend}
        answers = self.index.identify(self._signatures(query), unknown_rate, **how)
        (named := Named()).add(self._names(query), answers)
        return named.as_json

    def thumbnail(self, name: str) -> bytes:
        """A JPEG of the item with this id. Its file is decoded, and never sent as it is."""
        try:
            return small_jpeg(self.index.picture(name, _THUMBNAIL), _THUMBNAIL)
        except ValueError:  # its message has the server's paths
            raise LookupError(f"the item {name[:200]!r} has no picture that can be read") from None

    def _names(self, query: Query) -> list[str]:
        if query.kind == "signatures":
            return [str(row) for row in range(len(query.value))]
        return ["image"] if query.kind == "image" else query.value

    def _signatures(self, query: Query) -> Any:
        if query.kind == "signatures":
            return query.value
        if self.no_images:
            raise ValueError("this index cannot encode images; send JSON with their signatures")
        key = hashlib.sha256(query.value).digest()
        with self._turn:  # which also keeps all but one full-sized image out of the memory
            if key not in self._recent:
                side = self.index.source["encoder"].get(reduction.KEY)
                image = decode_image(query.value, "the upload", side, MOST_PIXELS)
                self._recent[key] = self.index.encode(image)
                if len(self._recent) > _REMEMBERED:
                    del self._recent[next(iter(self._recent))]
            return self._recent[key]
