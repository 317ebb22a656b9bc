"""From a path to its rows: one file, a folder of images, or a folder of parts."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.data_frames import key
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.alignment import in_column_order
from mxl_torch.data.dataset import METADATA, Dataset, with_roles
from mxl_torch.data.formats import open_file
from mxl_torch.data.formats.archive import Archive, rows_of, unpack
from mxl_torch.data.images.decoding import check_supported, is_image_name
from mxl_torch.data.images.folders import list_images, printable, walk
from mxl_torch.data.images.layouts import by_folders
from mxl_torch.data.images.metadata import with_metadata
from mxl_torch.data.images.records import check_same_encoder
from mxl_torch.data.options import Options
from mxl_torch.data.sidecars.lists import with_ids, with_labels
from mxl_torch.data.sources import shards
from mxl_torch.data.tables.columns import interpret
from mxl_torch.data.tables.table import Table


@dataclass(frozen=True)
class Opener:
    """How to take the data at a path.

    Attributes:
        options: What the caller says about columns.
        need_labels: The data itself must have labels.
        like: The ``source`` of what the rows will meet.
        encoding_images: The caller names an encoder.
        labels: The caller's file of labels, which is no part of a folder's data.
        ids: Likewise, of ids.
    """

    options: Options
    need_labels: bool
    like: dict[str, Any]
    encoding_images: bool
    labels: Path | None = None
    ids: Path | None = None

    def open(self, path: Path) -> Dataset:
        """The rows. Images are listed, and not yet encoded."""
        if path.is_dir():
            return self._folder(path)
        if is_image_name(check_readable(path).name):
            check_supported(path)
            home = np.array([printable(path.absolute().parent.name)])
            labels = home if self.options.label_depth == -1 else None
            return Dataset.of_images([path], ids=np.array([printable(str(path))]), labels=labels)
        return self._rows(open_file(path, self.options))

    def _rows(self, contents: Table | Archive) -> Dataset:
        if isinstance(contents, Archive):
            dataset = unpack(contents, self.options, self.need_labels)
        else:
            dataset = interpret(
                contents, self.options, self.need_labels, self.like, self.encoding_images
            )
        return in_column_order(dataset, self.like.get("columns"), contents.path)

    def _folder(self, folder: Path) -> Dataset:
        files, apart = list(walk(folder)), [path for path in (self.labels, self.ids) if path]
        data = [
            file
            for file in files
            if not is_image_name(file.name)
            and not any(file.absolute().is_relative_to(path.absolute()) for path in apart)
        ]
        found = shards.families(shards.without_stale(data), folder)
        if not (images := [file for file in files if is_image_name(file.name)]):
            if not found:
                raise ValueError(f"{folder}: no images or data were found in this folder or below")
            return self._parts(folder, found)
        dataset = list_images(images, folder)
        for name, series in found.items():
            if len(series) > max(1, len(images)) and not name.endswith(shards.NOTES):
                raise ValueError(
                    f"{folder}: has both images and files such as {series[0].name!r}; "
                    "give a folder that has only those that are to be read"
                )
        if self.labels:
            return replace(dataset, **by_folders(dataset.names().tolist(), folder, 0))
        return with_metadata(dataset, folder, data, self.options, self.need_labels)

    def _parts(self, folder: Path, found: dict[str, list[Path]]) -> Dataset:
        labels, ids = (shards.sides(found, role) for role in ("labels", "ids"))
        labels, ids = [] if self.labels else labels, [] if self.ids else ids
        if (dataset := self._items(folder, found)) is None:
            files = shards.the_parts(found, folder)
            paired = [shards.paired(files, sidecars, folder) for sidecars in (labels, ids)]
            inner = replace(self, need_labels=self.need_labels and not labels)

            def read(file: Path, first: Dataset | None) -> Dataset | None:
                if (part := inner._part(file, folder, first)) is None:
                    return None
                return self._completed(part, *(sidecar_of.get(file) for sidecar_of in paired))

            dataset = shards.read_parts(files, folder, read)
            labels, ids = [] if paired[0] else labels, [] if paired[1] else ids
        elif len(labels) > 1 or len(ids) > 1:
            raise ValueError(f"{folder}: has a file for each item, so give one table of labels")
        return self._completed(
            dataset, *(sidecars[0] if sidecars else None for sidecars in (labels, ids))
        )

    def _part(self, file: Path, folder: Path, first: Dataset | None) -> Dataset | None:
        """One part's rows, matched to the first part's, with what its partition says of them."""
        if _is_empty(contents := open_file(file, self.options)):
            return None
        values, options = shards.partitions(file, folder), self.options
        names = {"labels": options.label, "splits": "split", "groups": options.group_column or ""}
        names |= {METADATA + name: name for name in options.keep}
        said = {role: values[key(name)] for role, name in names.items() if key(name) in values}
        opener = replace(self, like=self.like | (first.source if first else {}))
        if "labels" in said:
            opener = replace(opener, options=replace(options, label_column=None), need_labels=False)
        part = opener._rows(contents)
        try:
            check_same_encoder(
                part.source.get("encoder"), first.source.get("encoder") if first else None
            )
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from error
        columns: Any = {role: np.full(len(part), value) for role, value in said.items()}
        return with_roles(part, columns)

    def _completed(self, dataset: Dataset, labels: Path | None, ids: Path | None) -> Dataset:
        dataset = with_ids(dataset, ids, self.options) if ids else dataset
        return with_labels(dataset, labels, self.options, self.need_labels) if labels else dataset

    def _items(self, folder: Path, found: dict[str, list[Path]]) -> Dataset | None:
        """The rows of a folder that has a file for each item, laid out as images would be."""
        files = [file for series in found.values() for file in series]
        suffix = Counter(file.suffix for file in files).most_common(1)[0][0]
        files = shards.in_numeric_order([file for file in files if file.suffix == suffix], folder)
        if suffix.lower() not in (".npy", ".pt", ".pth") or len(files) < 2:
            return None
        if not all(_is_one_vector(open_file(file, self.options)) for file in (files[0], files[-1])):
            return None
        rows = []
        for file in files:
            if not _is_one_vector(contents := open_file(file, self.options)):
                raise ValueError(f"{file}: is not one vector, as {files[0]} is")
            assert isinstance(contents, Archive)
            rows.append(np.array(rows_of(contents.entries[""].load().reshape(1, -1), file)))
            if rows[-1].shape != rows[0].shape:
                raise ValueError(
                    f"{file}: has {rows[-1].size:,} numbers, but {files[0]} has {rows[0].size:,}"
                )
        names = [printable(file.relative_to(folder).as_posix()) for file in files]
        known = by_folders(names, folder, 0 if self.labels else self.options.label_depth)
        return Dataset(np.concatenate(rows), ids=np.array(names), _own_order=True, **known)


def _is_empty(contents: Table | Archive) -> bool:
    if isinstance(contents, Table):
        return not len(contents)
    return bool(contents.entries) and all(e.shape[:1] == (0,) for e in contents.entries.values())


def _is_one_vector(contents: Table | Archive) -> bool:
    entry = contents.entries.get("") if isinstance(contents, Archive) else None
    return entry is not None and max(entry.shape, default=0) == math.prod(entry.shape)
