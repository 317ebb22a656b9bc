"""A file's named arrays, and which of them are the signatures, the labels and the ids."""

import fnmatch
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, as_signatures, as_text
from mxl_torch._inputs.labels import flat_labels
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.dataset import METADATA, Dataset, joined, with_roles
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.locations import moved, restoring, with_model_moved
from mxl_torch.data.options import USUAL_NAMES, Options, UnusedError
from mxl_torch.data.splits import split_within

# An array that cannot be memory-mapped is loaded whole.
MAX_LOADED_BYTES = 2**35
# Under these names `save` keeps a dataset's arrays. An array of the user's own that is named
# "groups" counts only if they say so.
SAVED = {name: name for name in ("signatures", "labels", "ids", "splits", "files")} | {
    "groups": "mxl_groups",
    "roles": "mxl_roles",
    "_boxes": "mxl_boxes",
}
_MANY = 32  # arrays, whose names are then those of items, and not of features
_UNNAMED = re.compile(r"(arr_)?\d*")


@dataclass(frozen=True)
class Entry:
    """An array that is yet to be loaded. ``kind`` is that of its dtype."""

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Array]


@dataclass(frozen=True)
class Archive:
    """The arrays in a file, by name, and the header that `save` adds."""

    path: Path
    entries: dict[str, Entry]
    header: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path, arrays: dict[str, Array]) -> "Archive":
        """Arrays that are loaded or mapped already."""
        entries = {
            name: Entry(array.shape, array.dtype.kind, partial(np.asarray, array))
            for name, array in arrays.items()
        }
        return cls(path, entries)

    def listing(self, names: list[str] | None = None) -> str:
        names = list(self.entries) if names is None else names
        shown = [f"{name!r} {self.entries[name].shape}" for name in names[:6]]
        if len(names) > 6:
            shown.append("...")
        return ", ".join(shown) or "nothing"

    def usual(self, role: str, names: list[str]) -> list[str]:
        """Those of the names that people give to arrays with this role."""
        return [n for n in names if USUAL_NAMES[role].fullmatch(n.rpartition("/")[2].casefold())]


def check_size(size: int, name: str) -> None:
    """Refuse an array of so many bytes before it is loaded."""
    if size > MAX_LOADED_BYTES:
        raise ValueError(f"{name}: above the limit of {MAX_LOADED_BYTES:,} bytes; use .npy")


def unpack(archive: Archive, options: Options, need_labels: bool) -> Dataset:
    """The archive's rows. Unless labels are needed, a single vector is one row."""
    patterns = [pattern.casefold() for pattern in options.ignore]
    entries = {
        name: entry
        for name, entry in archive.entries.items()
        if name in SAVED.values() or not any(fnmatch.fnmatch(name.casefold(), p) for p in patterns)
    }
    archive = replace(archive, entries=entries)
    if "signatures" not in entries and not _chosen(archive, options):
        by_split = {split: part for split, part in _in_splits(archive).items() if _matrices(part)}
        if len(by_split) > 1:
            parts = [unpack(part, _unsplit(options), need_labels) for part in by_split.values()]
            names = [f"{archive.path}, split {split!r}" for split in by_split]
            return joined(parts, names, list(by_split))
        if by_id := _by_id(archive):
            return by_id
    name = _signatures(archive, options)
    array = entries[name].load()
    array = array[None] if array.ndim == 1 and not need_labels else array
    signatures = rows_of(array, archive.path)
    others = replace(archive, entries={n: entry for n, entry in entries.items() if n != name})
    if (within := split_within(name)) and (of_split := _in_splits(others).get(within[0])):
        shared = {n: entry for n, entry in others.entries.items() if not split_within(n)}
        others, options = replace(of_split, entries=shared | of_split.entries), _unsplit(options)
    made = Dataset(
        signatures,
        source=with_model_moved(archive.header.get("source", {}), restoring(archive.path)),
        skipped=tuple(archive.header.get("skipped", ())),
    )
    return with_roles(made, details(others, options, len(signatures)))


def rows_of(array: Array, path: Path) -> Rows:
    """Checked signatures. Further axes, as of images or pooled feature maps, are flattened."""
    if array.ndim > 2:
        array = array.reshape(len(array), math.prod(array.shape[1:]))
    return as_signatures(array, str(path))


def details(archive: Archive, options: Options, count: int) -> dict[str, Any]:
    """The labels, ids and so on of ``count`` rows, as text."""
    entries, path = archive.entries, archive.path
    asked = {"labels": options.label_column, "ids": options.id_column}
    names = {role: name for role, name in SAVED.items() if name in entries and role != "signatures"}
    names |= {METADATA + name: name for name in options.keep if name in entries}
    names |= {
        name.removeprefix("mxl_"): name for name in entries if name.startswith(f"mxl_{METADATA}")
    }
    for role, name in (asked | {"groups": options.group_column}).items():
        if name is not None and name in entries:
            names[role] = name
        elif name is not None and role in names and role in asked and not archive.header:
            raise UnusedError(f"{path}: no array is named {name!r}", f"{role[:-1]}_column")
    free = [
        name
        for name, entry in entries.items()
        if entry.shape[:1] == (count,) and entry.kind != "pickled" and name not in names.values()
    ]
    for role in ("labels", "splits", "ids"):
        usual = [n for n in archive.usual(role, free) if role == "labels" or _is_list(entries[n])]
        if role not in names and len(usual) == 1 and not asked.get(role):
            names[role] = usual[0]
    arrays = {role: entries[name].load() for role, name in names.items()}
    if names.get("ids") not in (None, "ids", options.id_column):
        cells = as_text(arrays["ids"], count, str(path), blanks=True)
        if len(set(cells) - {""}) < count:  # such as class_ids
            del arrays["ids"]
    # As in torch.save((x, y)) or np.savez(file, x, y)
    for name in free[:2] if all(map(_UNNAMED.fullmatch, entries)) else ():
        if _is_list(entries[name]):
            cells = as_text(entries[name].load(), count, str(path), blanks=True)
            is_name = "labels" in arrays or all(re.search(r"\.[A-Za-z]", cell) for cell in cells)
            arrays.setdefault("ids" if is_name and len(set(cells)) == count else "labels", cells)
    if "labels" in arrays:
        arrays["labels"] = flat_labels(arrays["labels"], f"{path}: labels")
    edges = {role: arrays.pop(role) for role in arrays.keys() & {"_boxes"}}
    text: dict[str, Any] = {
        role: as_text(array, count, f"{path}: {role}", blanks=role != "ids")
        for role, array in arrays.items()
    }
    if "files" in text:
        text["files"] = arrays["files"].astype(str).ravel()  # a path is not to be normalised
        if archive.header.get("format_version", 1) > 1:
            text["files"] = moved(text["files"], restoring(path))
    return text | edges


def _is_list(entry: Entry) -> bool:
    return entry.shape[1:] in ((), (1,))


def _matrices(archive: Archive) -> list[str]:
    return [
        name
        for name, entry in archive.entries.items()
        if entry.kind not in "US" and not _is_list(entry)
    ]


def _chosen(archive: Archive, options: Options) -> list[str]:
    """The arrays that the caller names as the features."""
    patterns = [pattern.casefold() for pattern in options.features]
    return [name for name in archive.entries if name in options.features] or [
        name
        for name in _matrices(archive)
        if any(fnmatch.fnmatch(name.casefold(), pattern) for pattern in patterns)
    ]


def _signatures(archive: Archive, options: Options) -> str:
    """The name of the array that holds the signatures."""
    chosen, everything = _chosen(archive, options), list(archive.entries)
    if "signatures" in archive.entries and len(chosen) != 1:
        return "signatures"
    if options.features and not chosen and everything != [""]:
        raise ValueError(
            f"{archive.path}: no array matches {options.features[0]!r} among {archive.listing()}"
        )
    tags = [options.label_column, *archive.usual("labels", everything)]
    matrices = chosen or [name for name in _matrices(archive) if name not in tags]
    usual = archive.usual("signatures", matrices or everything)
    for names in (matrices, usual, [] if matrices else everything):
        if len(names) == 1:
            return names[0]
    if not matrices:
        raise ValueError(f"{archive.path}: no array of signatures among {archive.listing()}")
    raise ValueError(
        f"{archive.path}: the signatures could be any of {archive.listing(usual or matrices)}; "
        f"choose with {argument('features')}"
    )


def _in_splits(archive: Archive) -> dict[str, Archive]:
    """An archive for each split, where arrays have names like ``x_train`` and ``test/labels``."""
    found: dict[str, dict[str, Entry]] = {}
    for name, entry in archive.entries.items():
        if parts := split_within(name):
            found.setdefault(parts[0], {})[parts[1]] = entry
    return {split: replace(archive, entries=entries) for split, entries in found.items()}


def _unsplit(options: Options) -> Options:
    """The options for one of those archives."""
    names = {name: getattr(options, name) for name in ("label_column", "id_column")}
    bare: Any = {
        name: (split_within(given or "") or (0, given))[1] for name, given in names.items()
    }
    return replace(options, **bare)


def _by_id(archive: Archive) -> Dataset | None:
    """The rows of an archive that has one vector under each item's name."""
    entries, names = archive.entries, list(archive.entries)
    shapes = {entry.shape[entry.shape[:1] == (1,) :] for entry in entries.values()}
    if len(entries) < 2 or len(shapes) > 1 or len(shapes.pop()) != 1:
        return None
    if any(entry.kind != "f" for entry in entries.values()) or archive.usual("labels", names):
        return None
    if len(names) < _MANY and not all(is_image_name(name) or name.isdigit() for name in names):
        raise ValueError(
            f"{archive.path}: the arrays {archive.listing()} could be rows or columns; "
            "save one matrix with a row for each item, and any names as 'ids'"
        )
    rows = np.stack([entry.load().ravel() for entry in entries.values()])
    return Dataset(rows_of(rows, archive.path), ids=as_text(names, len(names)), _own_order=True)
