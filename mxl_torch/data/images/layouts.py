"""What the paths within a folder say: each item's split, class and camera."""

import re
from collections import Counter, defaultdict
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
# Names that say what a folder holds, or which batch or view, and not what that shows
CONTAINER = re.compile(
    r"(?i)((jpe?g|all|raw|original)?[\W_]?(images?|imgs?|photos?|pictures?|pics?)|files|data|dcim"
    r"|jpe?g|png|originals?|raw|edited|resized|thumb(nail)?s|new folder"
    r"|front|back|side|left|right|top)"
    r"([\W_]*\d+\W?)?|(part|shard|chunk|batch|fold|split|set)s?[\W_]?\d+"
    r"|\d{3}(apple|canon|nikon|andro|media|msdcf|gopro|_\w{4})|(19|20)\d\d[-_.][01]\d.*"
)
_Home = tuple[str, ...]  # a split, which may be empty, and then folders


def by_folders(names: list[str], folder: Path, depth: int | None) -> dict[str, Any]:
    """The splits, labels and groups of these paths within a folder.

    An item's class is its own folder, or the one at ``depth``, and none for 0. Splits do not count
    as a level, nor does a single folder around all the classes, as unpacked archives have one.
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
    elif depth == -1 and not any(places):
        places = [[printable(folder.resolve().name)]] * len(places)
    splits = tops if named else [""] * len(tops)
    homes = [(split, *place) for split, place in zip(splits, places, strict=True)]
    if depth is None:
        homes = _own(homes)
    else:
        homes = [
            home[: 1 + depth if depth >= 0 else max(2, len(home) + 1 + depth)] for home in homes
        ]
    labels = _classes(homes, depth, folder)
    if depth is None and (doubt := _doubt(labels, files)):
        raise ValueError(
            f"{folder}: its sub-folders may be no classes, since {doubt}; if they are, give "
            f"{argument('label_depth', 1)}, and otherwise a table with {argument('labels')}"
        )
    return {
        "splits": np.array([named.get(top, top) for top in tops]) if named else None,
        "labels": np.array(labels) if any(labels) else None,
    }


def _own(homes: list[_Home]) -> list[_Home]:
    """Each item's folder, leaving out what only holds or divides the items of the folder above."""
    counts, below = Counter(homes), defaultdict[_Home, set[str]](set)
    for home in counts:
        for end in range(1, len(home)):
            below[home[:end]].add(home[end])

    def own(home: _Home) -> _Home:
        kept = list(home[:1])
        for end in range(1, len(home)):
            above = home[:end]
            # A folder that is full of items is a class, and what lies below it is a part of that.
            if kept[1:] and counts[above] > max(counts[*above, name] for name in below[above]):
                break
            if not all(map(CONTAINER.fullmatch, below[above])):
                kept.append(home[end])
        return tuple(kept)

    found = {home: own(home) for home in counts}
    return [found[home] for home in homes]


def _classes(homes: list[_Home], depth: int | None, folder: Path) -> list[str]:
    """The folders' names. Two of one name go by their paths, unless they are in different splits.

    Where most names recur, as in ``shop/cat`` and ``web/cat``, either level can be the class.
    """
    distinct = {home for home in homes if home[1:]}
    counts = Counter((home[0], home[-1]) for home in distinct)
    shared = {name for (_, name), count in counts.items() if count > 1}
    clashes = sorted(home[1:] for home in distinct if home[-1] in shared)
    if 2 * len(clashes) > len(distinct) and depth is None:
        *_, outer, inner = path = max(clashes, key=len)
        choices = {outer: len(path) - 1, inner: len(path), "/".join(path): -1}
        raise ValueError(
            f"{folder}: several folders are named {inner!r}, so the classes are not clear; give "
            + ", or ".join(
                f"{argument('label_depth', n)} for classes like {one!r}"
                for one, n in choices.items()
            )
        )
    if 2 * len(clashes) > len(distinct) and depth and depth > 0:
        shared = set()
    return ["/".join(home[1:] if home[-1] in shared else home[1:][-1:]) for home in homes]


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
    # A downloader numbers its files straight through folders 00000, 00001 and so on.
    stems = [PurePosixPath(file).stem for file in files]
    if len(classes) > 1 and all(re.fullmatch("[0-9]{3,}", name) for name in (*classes, *stems)):
        rows = sorted(zip(labels, map(int, stems), strict=True))
        if all(first[1] < second[1] for first, second in pairwise(rows)):
            return f"they are numbered like shards, as {classes[0]!r} is"
    return ""
