"""What an index is made of, and how a file or a pickle of any version keeps that."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.stack import Stack
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine
from mxl_torch._runtime.storage import PathLike, check_pickle, read_container, write_container
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.encoders import with_own_encoder
from mxl_torch.data.images.tuning import tuned
from mxl_torch.data.locations import Move, moved, restoring, with_model_moved
from mxl_torch.retrieval.catalogue import Catalogue
from mxl_torch.retrieval.naming.calibration import Calibration
from mxl_torch.retrieval.search import building
from mxl_torch.retrieval.search.backends import chosen_backend
from mxl_torch.retrieval.search.building import Store
from mxl_torch.retrieval.search.distances import Distance, distance_of
from mxl_torch.retrieval.search.expanded import Expanded
from mxl_torch.retrieval.search.stores import Approximate, Exact

FORMAT_VERSION, PICKLE_VERSION = 7, 7
Packed = tuple[dict[str, Array], dict[str, Any]]  # arrays, and a header


@dataclass(frozen=True, eq=False)
class Contents:
    """``recipe`` has what a later fit needs to know of the metric's own."""

    factory: str
    source: dict[str, Any]
    projection: Projection
    store: Store
    catalogue: Catalogue
    calibration: Calibration
    recipe: dict[str, Any] = field(default_factory=dict)

    @property
    def expand(self) -> int:
        return self.store.expansion.k if isinstance(self.store, Expanded) else 0

    @cached_property
    def distance(self) -> Distance:
        """What the store makes of the distance between points."""
        store = self.store.drawn if isinstance(self.store, Expanded) else self.store
        if isinstance(store, Exact):
            return Distance.EXACT
        return distance_of(store.index, unit=self.projection.form != "linear")

    def described(self) -> str:
        """That distance in words."""
        distance, is_learned = self.distance, self.projection.is_learned
        if self.projection.form != "linear" and not is_learned:
            distance = distance.then(Distance.UNIT)
        text = distance.described("learned" if is_learned else "Euclidean")
        return f"{text}, after expansion by {self.expand} neighbours" if self.expand else text

    @property
    def is_faithful(self) -> bool:
        """Whether what was measured of the metric's distances holds for the store's."""
        is_plain_cosine = self.distance == Distance.UNIT and not self.projection.is_learned
        return self.distance <= Distance.ROUNDED or is_plain_cosine

    @property
    def holds_signatures(self) -> bool:
        """Whether its points are the signatures themselves, less their centre."""
        is_plain = self.projection.form == "linear" and not self.projection.is_learned
        return is_plain and isinstance(self.store, Exact)

    def signatures(self) -> Rows | None:
        """The items' own, if it has them."""
        if (kept := self.catalogue.items.signatures).shape[1]:
            return kept
        if not (self.holds_signatures and isinstance(self.store, Exact)):
            return None
        centre = self.projection.affine[0].mean.numpy()
        return Stack([self.store.points], lambda points: points + centre)

    def moved(self, move: Move) -> "Contents":
        """With other paths for the pictures and any local model."""
        items = replace(self.catalogue.items, files=moved(self.catalogue.items.files, move))
        source = with_model_moved(self.source, move)
        return replace(self, source=source, catalogue=replace(self.catalogue, items=items))

    def packed(self) -> Packed:
        (arrays, header), (stored, facts) = (
            self.projection.contents(),
            building.contents(self.store),
        )
        weights, source = tuned.packed(self.source)
        arrays |= weights | stored | self.catalogue.arrays() | self.calibration.arrays()
        header |= facts | {"next_number": self.catalogue.next_number, "recipe": self.recipe}
        return arrays, header | {"factory": self.factory, "source": source}


def write(path: PathLike, packed: Packed) -> str | None:
    """The paths in it start from its folder. Returns its checksum."""
    return write_container(path, "index", FORMAT_VERSION, packed[0], packed[1] | {"relative": True})


def read(path: PathLike, backend: str | None, encoder: Any) -> Contents:
    packed = read_container(path, "index", FORMAT_VERSION)
    try:
        found = _unpacked(packed, backend)
        if encoder is not None:
            found = replace(found, source=with_own_encoder(found.source, encoder))
        return found.moved(restoring(path)) if packed[1].get("relative") else found
    except (LookupError, TypeError) as error:
        raise ValueError(f"{path}: damaged; a part is missing or of the wrong kind") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def pickled(packed: Packed) -> dict[str, Any]:
    return {"version": PICKLE_VERSION, "contents": packed}


def unpickled(state: dict[str, Any]) -> Contents:
    if check_pickle(state.get("version", 1), "Index", PICKLE_VERSION) > 1:
        return _unpacked(state["contents"], None)
    items, count = state["_items"], len(state["ids"])
    rows = Dataset(np.empty((count, 0), np.float32), state["labels"], state["ids"])
    found = Contents(
        state["factory"],
        state["source"],
        Projection((Affine(state["_mean"], state["_components"]),)),
        Exact(items) if state["factory"] == "Flat" else Approximate(items, np.arange(count)),
        Catalogue(rows, np.zeros(count, bool)),
        Calibration.restored({}, state["_components"] is not None),
    )
    return _upgraded(found)


def _unpacked(packed: Packed, backend: str | None) -> Contents:
    arrays, header = packed
    chosen_backend(backend, header["factory"])
    catalogue = Catalogue.restored(arrays, header.get("next_number", 0))
    projection = Projection.restored(arrays, header)
    store = building.restored(arrays, header)
    calibration = Calibration.restored(arrays, projection.is_learned)
    if not store.holds(len(catalogue.ids), projection.rank):
        raise ValueError("damaged; its items do not fit its names or its metric")
    source = tuned.unpacked(arrays, header["source"])
    parts = projection, store, catalogue, calibration, header.get("recipe", {})
    found = Contents(header["factory"], source, *parts)
    return found if "seen" in arrays else _upgraded(found)


def _upgraded(old: Contents) -> Contents:
    """It does not say which items the metric has seen, and can hold the vectors of removed ones."""
    store = old.store.drawn if isinstance(old.store, Expanded) else old.store
    if isinstance(store, Approximate):
        with suppress(ValueError):  # a kind that cannot erase goes on leaving them out
            store.keep(np.ones(len(store), bool))
    seen = old.calibration.are_trained(old.catalogue.labels)
    return replace(old, catalogue=replace(old.catalogue, seen=seen))
