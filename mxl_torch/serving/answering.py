"""Answering queries from one state of an index's file."""

import hashlib
import threading
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._reports.answers import Named
from mxl_torch._reports.neighbours import listed
from mxl_torch._reports.pages import small_jpeg
from mxl_torch.data.images import reduction
from mxl_torch.data.images.decoding import decode_image, load_image
from mxl_torch.retrieval import Index
from mxl_torch.serving.requests import MOST_PIXELS, Query

_REMEMBERED, _THUMBNAIL = 16, 256


class Answerer:
    """An index that is ready for requests. It takes over the encoder of one that it follows."""

    def __init__(self, path: Path, backend: str, before: "Answerer | None" = None) -> None:
        self.index, self._backend = Index.load(path, backend=backend), backend
        # The page asks for a photo's name and then for its neighbours, and it is encoded once.
        self._recent: dict[bytes, Array] = {}
        self._turn = threading.Lock()
        if before and before.index.source == self.index.source:
            vars(self.index)["_encoder"] = before.index._encoder
        self.no_images = ""
        try:
            self.index._encoder.load()
        except (ValueError, OSError, ImportError) as error:
            self.no_images = str(error)
        labelled = bool((self.index.labels != "").any())
        self.facts = {
            "items": len(self.index),
            "dimensions": self.index._projection.dim,
            "distance": self.index.distance,
            "labels": labelled,
            "images": not self.no_images,
            "text": not self.no_images and self.index._catalogue.signatures is not None,
            "lowest_unknown_rate": self.index._namer(backend, "").lowest_rate()
            if labelled
            else None,
        }

    def search(self, query: Query, k: int, max_distance: float | None) -> dict[str, Any]:
        """What ``mxl search --json`` prints."""
        index, options = self.index, (k, max_distance)
        if query.kind == "text":
            found = index.search(None, *options, text=query.value, backend=self._backend)
        elif query.kind == "item":
            rows = np.array([self._row(name) for name in query.value])
            found = index._search_from(rows, *options, self._backend)
        else:
            found = index.search(self._signatures(query), *options, backend=self._backend)
        names = enumerate(self._names(query))
        return {"results": [{"query": name, "neighbours": listed(found, n)} for n, name in names]}

    def identify(self, query: Query, unknown_rate: float | None) -> dict[str, Any]:
        """What ``mxl identify --json`` prints."""
        if query.kind in ("text", "item"):
            raise ValueError(
                f"give {query.kind} to /search; /identify takes an image or signatures"
            )
        self.index._check_naming(unknown_rate, self._backend, "")
        answers = self.index.identify(self._signatures(query), unknown_rate, backend=self._backend)
        (named := Named()).add(self._names(query), answers)
        return named.as_json

    def thumbnail(self, name: str) -> bytes:
        """A JPEG of the item with this id. Its file is decoded, and never sent as it is."""
        row, files = self._row(name), self.index._catalogue.files
        try:
            if files is not None and files[row]:
                return small_jpeg(load_image(str(files[row]), _THUMBNAIL), _THUMBNAIL)
        except ValueError:
            pass  # its message has the server's paths
        raise LookupError(f"the item {name!r} has no picture that can be read")

    def _row(self, name: str) -> int:
        if not (rows := np.flatnonzero(self.index.ids == name)).size:
            raise LookupError(f"no item has the id {name[:200]!r}")
        return int(rows[0])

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
                self._recent[key] = self.index._encoder([image])
                if len(self._recent) > _REMEMBERED:
                    del self._recent[next(iter(self._recent))]
            return self._recent[key]
