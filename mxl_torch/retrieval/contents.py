"""What an index is made of, and how a file or a pickle of any version keeps that."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine
from mxl_torch._runtime.storage import PathLike, check_pickle, read_container, write_container
from mxl_torch.data.images.tuning import tuned
from mxl_torch.data.locations import Move, moved, restoring, with_model_moved
from mxl_torch.retrieval.catalogue import Catalogue
from mxl_torch.retrieval.naming.calibration import Calibration
from mxl_torch.retrieval.search import building
from mxl_torch.retrieval.search.backends import check_backend
from mxl_torch.retrieval.search.building import Store
from mxl_torch.retrieval.search.stores import Approximate, Exact

FORMAT_VERSION, PICKLE_VERSION = 7, 7
Packed = tuple[dict[str, Array], dict[str, Any]]  # arrays, and a header


class Contents(NamedTuple):
    """The arguments of an `Index`."""

    factory: str
    source: dict[str, Any]
    projection: Projection
    store: Store
    catalogue: Catalogue
    calibration: Calibration

    def moved(self, move: Move) -> "Contents":
        """With other paths for the pictures and any local model."""
        catalogue = replace(self.catalogue, files=moved(self.catalogue.files, move))
        return self._replace(source=with_model_moved(self.source, move), catalogue=catalogue)

    def packed(self) -> Packed:
        (arrays, header), (stored, facts) = (
            self.projection.contents(),
            building.contents(self.store),
        )
        weights, source = tuned.packed(self.source)
        arrays |= weights | stored | self.catalogue.arrays() | self.calibration.arrays()
        header |= facts | {"next_number": self.catalogue.next_number}
        return arrays, header | {"factory": self.factory, "source": source}


def write(path: PathLike, packed: Packed) -> None:
    """The paths in it start from its folder."""
    write_container(path, "index", FORMAT_VERSION, packed[0], packed[1] | {"relative": True})


def read(path: PathLike, backend: str) -> Contents:
    packed = read_container(path, "index", FORMAT_VERSION)
    try:
        found = _unpacked(packed, backend)
        return found.moved(restoring(path)) if packed[1].get("relative") else found
    except (LookupError, TypeError) as error:
        raise ValueError(f"{path}: damaged; a part is missing or of the wrong kind") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def pickled(packed: Packed) -> dict[str, Any]:
    return {"version": PICKLE_VERSION, "contents": packed}


def unpickled(state: dict[str, Any]) -> Contents:
    if check_pickle(state.get("version", 1), "Index", PICKLE_VERSION) > 1:
        return _unpacked(state["contents"], "faiss")
    items, ids = state["_items"], state["ids"]
    return Contents(
        state["factory"],
        state["source"],
        Projection((Affine(state["_mean"], state["_components"]),)),
        Exact(items) if state["factory"] == "Flat" else Approximate(items, np.arange(len(ids))),
        Catalogue(ids, state["labels"]),
        Calibration.without_record(state["_components"] is not None),
    )


def _unpacked(packed: Packed, backend: str) -> Contents:
    arrays, header = packed
    check_backend(backend, header["factory"])
    catalogue = Catalogue.restored(arrays, header.get("next_number", 0))
    projection = Projection.restored(arrays, header)
    store = building.restored(arrays, header)
    calibration = Calibration.restored(arrays, projection.is_learned)
    if not store.holds(len(catalogue.ids), projection.rank):
        raise ValueError("damaged; its items do not fit its names or its metric")
    source = tuned.unpacked(arrays, header["source"])
    return Contents(header["factory"], source, projection, store, catalogue, calibration)
