"""A folder whose files are the parts of one set of signatures."""

import json
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.data_frames import key
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.dataset import Dataset, joined
from mxl_torch.data.formats import reader_of
from mxl_torch.data.options import USUAL_NAMES
from mxl_torch.data.splits import split_within
from mxl_torch.data.tables.compression import suffix_of

# What differs between the names of one set's parts: random marks, partitions, and numbers.
_RANDOM = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{16,}")
_PARTITION = re.compile(r"([^/=]+)=([^/]*)/")
NOTES = (".txt", ".json")
# Python's memory maps each keep a file open, and macOS allows 256.
_MOST_MAPS = 100


def _name(file: Path, folder: Path) -> str:
    return file.relative_to(folder).as_posix()


def in_numeric_order(files: list[Path], folder: Path) -> list[Path]:
    """``part-2`` before ``part-10``."""

    def place(file: Path) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", _RANDOM.sub("", _name(file, folder)))
        return [int(part) if n % 2 else part for n, part in enumerate(parts)], str(file)

    return sorted(files, key=place)


def families(files: list[Path], folder: Path) -> dict[str, list[Path]]:
    """The data files in order, by what is left of their names without numbers and splits."""
    found: dict[str, list[Path]] = {}
    for file in in_numeric_order(files, folder):
        if reader_of(file) and not file.name.startswith(("_", "cache-")):
            name = _RANDOM.sub("", _PARTITION.sub("", _name(file, folder)))
            name = name[: name.lower().rindex(suffix_of(file))]
            name = (split_within(name) or (0, name))[1].replace("-of-", "")
            name = re.sub(r"[\d\W_]+", "_", name).strip("_").casefold()
            found.setdefault(name + suffix_of(file), []).append(file)
    return found


def without_stale(files: list[Path]) -> list[Path]:
    """Hugging Face's ``save_to_disk`` lists its parts, and leaves those of an earlier saving."""
    listed: dict[Path, set[Path]] = {}
    for state in (file for file in files if file.name == "state.json"):
        with suppress(ValueError, LookupError, TypeError):
            parts = json.loads(state.read_bytes())["_data_files"]
            listed[state.parent] = {state.parent / part["filename"] for part in parts}
    if lost := set().union(*listed.values()).difference(files):
        raise ValueError(f"{min(lost)}: is missing, though state.json lists it as a part")
    return [
        file for file in files if file.suffix != ".arrow" or file in listed.get(file.parent, [file])
    ]


def sides(found: dict[str, list[Path]], role: str) -> list[Path]:
    """Take out of ``found`` the files that are named as labels or as ids are."""
    names = [name for name in found if USUAL_NAMES[role].fullmatch(name.rpartition(".")[0])]
    taken = {name: found.pop(name) for name in names if len(found) > 1}
    # Beside labels.npy, classes.txt has the classes' names.
    plain = [name for name in taken if name.startswith(role[:-1])] or list(taken)
    return taken[plain[0]] if len(plain) == 1 else []


def paired(files: list[Path], others: list[Path], folder: Path) -> dict[Path, Path]:
    """For each part, the one among several ``others`` that has the same numbers and split."""

    def marks(file: Path) -> tuple[object, ...]:
        name = _name(file, folder)[: -len(file.suffix)]
        numbers = map(int, re.findall("[0-9]+", _RANDOM.sub("", name)))
        random = [found[0] for found in _RANDOM.finditer(name)]
        return (split_within(name) or ("",))[0], *random, *numbers

    if len(others) < 2:
        return {}
    # A number that all the parts have, as that of a model, tells none apart.
    ours, theirs = ([*zip(*map(marks, paths), strict=False)] for paths in (files, others))
    if [mark for mark in ours if len({*mark}) > 1] != [mark for mark in theirs if len({*mark}) > 1]:
        raise ValueError(f"{folder}: its parts are not numbered as those like {others[0].name} are")
    return dict(zip(files, others, strict=True))


def the_parts(found: dict[str, list[Path]], folder: Path) -> list[Path]:
    """The one family that can hold the signatures."""
    for is_aside in (lambda name: name.endswith(NOTES), lambda name: "metadata" in name):
        found = {name: files for name, files in found.items() if not is_aside(name)} or found
    if len(found) > 1:
        first, second = (_name(files[0], folder) for files in list(found.values())[:2])
        raise ValueError(
            f"{folder}: {first!r} and {second!r} are not numbered parts of one set; "
            f"give one file or sub-folder, and any file of labels with {argument('labels')}"
        )
    [files] = found.values()
    _check_whole(files, folder)
    return files


def _check_whole(files: list[Path], folder: Path) -> None:
    """Notice a part that was not downloaded or written."""
    series: dict[tuple[str, str], list[int]] = {}
    for file in files:
        name = _RANDOM.sub("", _name(file, folder))
        if match := re.match(r"(.*?)([0-9]+)(-of-[0-9]+)?(-c000|\.[^/]*$)", name):
            series.setdefault((match[1], match[3] or ""), []).append(int(match[2]))
    totals: dict[str, str] = {}
    for start, total in series:
        if total and totals.setdefault(start, total) != total:
            raise ValueError(
                f"{folder}: has parts from two savings, {start}*{totals[start]} and "
                f"{start}*{total}; delete the older ones"
            )
    for (start, total), numbers in series.items():
        if total and len(numbers) < int(total[4:]):
            raise ValueError(
                f"{folder}: has only {len(numbers)} of the {int(total[4:])} parts {start}*{total}"
            )
        steps = np.diff(sorted(numbers))
        # Spark numbers its tasks, and a task without rows writes no file.
        if (steps == 1).sum() >= (steps > 1).sum() > 0 and not files[0].name.startswith("part-0"):
            absent = sorted(numbers)[(steps > 1).argmax()] + 1
            raise ValueError(
                f"{folder}: the part {start}{absent} is missing; add it, or number the others anew"
            )
        if len(steps) and min(numbers) > 1 and steps.min() > 1:
            raise ValueError(
                f"{folder}: {start}{numbers[0]} and {start}{numbers[1]} may not be parts of one "
                "set; give one of them, or if they are, number them from 0"
            )


def partitions(file: Path, folder: Path) -> dict[str, str]:
    """The columns that folders named like ``label=cat`` stand for."""
    return {
        key(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, value in _PARTITION.findall(_name(file, folder))
    }


def read_parts(
    files: list[Path], folder: Path, read: Callable[[Path, Dataset | None], Dataset | None]
) -> Dataset:
    """Each file's rows in turn. ``read`` gets the first part too, and gives None for no rows.

    A part that has to be decoded goes to a temporary file, so that only one is ever in memory.
    """
    parts: dict[Path, Dataset] = {}
    spilled: dict[Path, tuple[int, np.dtype[np.generic], tuple[int, ...]]] = {}
    with tempfile.TemporaryFile() as spill:
        for file in files:
            if (part := read(file, next(iter(parts.values()), None))) is None:
                continue
            rows = part.signatures
            if (mapping := _mapping(rows)) is not None:
                rows = _remapped(np.asarray(rows), mapping) if len(files) > _MOST_MAPS else rows
            elif len(files) > 1 and rows.shape[1]:
                spilled[file] = spill.seek(-spill.tell() % 64, 1), rows.dtype, rows.shape
                try:
                    spill.writelines(rows[piece].tobytes() for piece in pieces(*rows.shape))
                    spill.flush()
                except OSError as error:
                    raise OSError(
                        f"{file}: its rows do not fit in {tempfile.gettempdir()} ({error}); "
                        "name another folder in the variable TMPDIR"
                    ) from error
                rows = np.broadcast_to(np.zeros((), rows.dtype), rows.shape)
            parts[file] = replace(part, signatures=rows)
        mapped = np.memmap(spill, np.uint8, "r") if spilled else None
    for file, (start, dtype, shape) in spilled.items():
        parts[file] = replace(parts[file], signatures=np.ndarray(shape, dtype, mapped, start))
    if not parts:
        raise ValueError(f"{folder}: its files have no rows")
    names = [_PARTITION.sub("", _name(file, folder)) for file in parts]
    splits = [(split_within(name) or ("",))[0] for name in names]
    several = len(set(splits)) > 1
    return joined(list(parts.values()), list(map(str, parts)), splits if several else None)


def _mapping(rows: Rows) -> np.memmap | None:
    """The memory map that an array is a view of."""
    found, array = None, None if isinstance(rows, Stack) else rows
    while isinstance(array, np.ndarray):
        found, array = array if isinstance(array, np.memmap) else found, array.base
    return found


def _remapped(rows: Array, mapping: np.memmap) -> Array:
    """The same view through a map of torch's, which keeps no file open."""
    file = Path(str(mapping.filename))
    raw = torch.from_file(str(file), size=file.stat().st_size, dtype=torch.uint8, device="cpu")
    start = mapping.offset + rows.ctypes.data - mapping.ctypes.data
    return np.ndarray(rows.shape, rows.dtype, raw.numpy(), start, rows.strides)
