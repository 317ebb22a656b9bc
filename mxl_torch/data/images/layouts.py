"""What the paths within a folder say: each item's split, class and camera."""

import re
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.images.folders import printable
from mxl_torch.data.splits import SPLIT_NAMES, split_name, split_within

# An identity and a camera, as Market-1501, DukeMTMC-reID and VeRi-776 name their files
_SIGHTING = re.compile(r"(-1|\d{4})_c(\d+)(s\d+_\d{6}_\d\d|_f\d{7}|_\d{8}_\d+)(\.\w+)+")
_SIGHTING_SPLITS = {
    "bounding_box_train": "train",
    "image_train": "train",
    "bounding_box_test": "gallery",
    "image_test": "gallery",
    "query": "query",
    "image_query": "query",
}
_DATE = re.compile(r"(19|20)\d\d[-_.][01]\d")
_SHARD = re.compile(r"(?i)(part|shard|chunk|batch|fold|split|images?|imgs?|data|set)s?[\W_]?\d+")


def by_folders(names: list[str], folder: Path | None, depth: int | None) -> dict[str, Any]:
    """The splits, labels and groups of these relative paths.

    The sub-folders at ``depth`` are the classes, and by default those of the first level. Splits
    do not count as a level, nor does a single folder around all the classes, as unpacked archives
    have one. Given the ``folder``, classes that look like something else draw a warning.
    """
    places = _unwrapped([name.split("/")[:-1] for name in names])
    files = [name.rpartition("/")[2] for name in names]
    sightings = [found for file in files if (found := _SIGHTING.fullmatch(file))]
    tops = [place[0] if place else "" for place in places]
    has_classes = len(set(tops)) > 1 and not _SIGHTING_SPLITS.keys() & tops
    if len(sightings) == len(files) and max(map(len, places)) <= 1 and not (has_classes or depth):
        splits = [_SIGHTING_SPLITS.get(top, top) for top in tops]
        return {
            "splits": np.array(splits) if {*splits} & SPLIT_NAMES else None,
            "labels": np.array([found[1].replace("-1", "") for found in sightings]),
            "groups": np.array([found[2] for found in sightings]),
        }
    if named := _splits(places):
        places = [place[1:] for place in places]
    elif folder and depth == -1 and not any(places):
        places = [[printable(folder.resolve().name)]] * len(places)
    labels = _classes(places, tops if named else [""] * len(tops), depth or 1, folder)
    if folder and depth is None:
        _warn_of_deeper(places, folder)
    if folder and depth is None and (doubt := _doubt(labels, files)):
        warnings.warn(
            f"{folder}: the sub-folders are taken for classes, but {doubt}; "
            f"to label the items otherwise, give a table with {argument('labels')}",
            stacklevel=2,
        )
    return {
        "splits": np.array([named.get(top, top) for top in tops]) if named else None,
        "labels": np.array(labels) if any(labels) else None,
    }


def _classes(
    places: list[list[str]], splits: list[str], depth: int, folder: Path | None
) -> list[str]:
    """Each item's folder at this depth, or the nearest to it.

    Two of one name go by their paths, unless they are in different splits.
    """
    ends = (depth if depth > 0 else max(1, len(place) + 1 + depth) for place in places)
    paths = [tuple(place[:end]) for place, end in zip(places, ends, strict=True)]
    homes = {(split, path) for split, path in zip(splits, paths, strict=True) if path}
    counts = Counter((split, path[-1]) for split, path in homes)
    shared = {name for (_, name), count in counts.items() if count > 1}
    names = {path: "/".join(path if path[-1] in shared else path[-1:]) for _, path in homes}
    if folder and (clashes := sorted(path for path in names if path[-1] in shared)):
        warnings.warn(
            f"{folder}: several folders are named {clashes[0][-1]!r}, so each is a class of its "
            f"own, such as {names[clashes[0]]!r}; if they are one, give a table with "
            f"{argument('labels')}",
            stacklevel=3,
        )
    return [names.get(path, "") for path in paths]


def _warn_of_deeper(places: list[list[str]], folder: Path) -> None:
    """Dates are no classes, nor are folders that every class has, such as ``front``."""
    homes = {tuple(place) for place in places if place}
    tops, names = Counter(home[0] for home in homes), Counter(home[-1] for home in homes)
    deeper = sorted(
        home
        for home in homes
        if len(home) > 1 and tops[home[0]] > 1 and names[home[-1]] == 1
        if not (_SHARD.fullmatch(home[-1]) or _DATE.match(home[-1]))
    )
    batches = len({home[0] for home in deeper}) == 1 and all(h[-1].isdecimal() for h in deeper)
    if len(deeper) > 1 and not batches:
        warnings.warn(
            f"{folder}: its {len(tops):,} first-level folders are taken for the classes, but "
            f"{len(homes):,} folders hold items, such as {'/'.join(deeper[0])!r}; to make each of "
            f"those a class, give {argument('label_depth', -1)}, and otherwise "
            f"{argument('label_depth', 1)}",
            stacklevel=3,
        )


def _unwrapped(places: list[list[str]]) -> list[list[str]]:
    while len(tops := {place[0] for place in places if place}) == 1 and max(map(len, places)) > 1:
        if split_name(tops.pop()) in SPLIT_NAMES:
            break
        places = [place[1:] for place in places]
    return places


def _splits(places: list[list[str]]) -> dict[str, str]:
    """The split that each first-level folder is, or nothing if they are classes."""
    below: dict[str, set[str]] = {}
    for place in filter(None, places):
        below.setdefault(place[0], set()).update(place[1:2])
    plain = {top: top for top in below if split_name(top) in SPLIT_NAMES}
    kinds = set(map(split_name, plain))
    if len(plain) == len(below) or ("train" in kinds and len(kinds) > 1):
        return plain
    # Longer names must be alike, as seg_train and seg_test are, and bullet_train and test_tube not.
    longer = {top: parts for top in below if (parts := split_within(top))}
    rests = {top: re.sub(r"[\d\W_]", "", rest) for top, (_, rest) in longer.items()}
    for rest, count in Counter(rests.values()).most_common(1):
        if count > 1 and 2 * count >= len(below):
            return {top: longer[top][0] for top, remainder in rests.items() if remainder == rest}
    same_classes = len(below) == len(longer) > 1 and len(set.intersection(*below.values())) > 1
    return {top: split for top, (split, _) in longer.items()} if same_classes else {}


def _doubt(labels: list[str], files: list[str]) -> str:
    """Why these classes may be none."""
    classes = sorted(set(labels) - {""})
    splits = [name for name in classes if split_within(name)]
    few = len(classes) <= 3 and SPLIT_NAMES & set(map(split_name, splits))
    if len(classes) > 1 and (few or 2 * len(splits) > len(classes)):
        return f"{splits[0]!r} is named like a split"
    if classes and all(map(_SHARD.fullmatch, classes)):
        return f"they are named like shards, as {classes[0]!r} is"
    # A downloader numbers its files straight through folders 00000, 00001 and so on.
    stems = [PurePosixPath(file).stem for file in files]
    if len(classes) > 1 and all(re.fullmatch("[0-9]{3,}", name) for name in (*classes, *stems)):
        rows = sorted(zip(labels, map(int, stems), strict=True))
        if all(first[1] < second[1] for first, second in pairwise(rows)):
            return f"they are numbered like shards, as {classes[0]!r} is"
    return ""
