"""What each column of a table is for."""

import fnmatch
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.data_frames import key
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.dataset import METADATA, Dataset, with_roles
from mxl_torch.data.options import USUAL_NAMES, Options
from mxl_torch.data.tables import boxes, protocol
from mxl_torch.data.tables.image_paths import holds_images, image_files, with_paths
from mxl_torch.data.tables.numerals import vector_parts
from mxl_torch.data.tables.table import Table

SAVED_INDEX = re.compile(r"|unnamed: ?\d+(\.\d+)?|index|level_0|__index_level_\d+__|\.\.\.1|#")
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(ids?|uuid|guid|sku)|id[\W_].*|key|idx|row|no\.?|nr\.?|ean|upc|isbn)|.*[a-z](Id|ID)"
)
# Whole numbers under such a name are more likely to name something than to measure it.
_NUMBERING = re.compile(
    r"(patient|subject|person|user|customer|serial|session|camera|group|fold|batch|(bar)?code)"
    r"([\W_]?(no|nr|num|number)\.?)?"
)
_NUMBER_LIKE = re.compile(r"\W*(\d[\d.,\s]*|nan|inf)\W*", re.IGNORECASE)
_WORDS = re.compile(r"[^\W\d_]+(\W*\s\W*[^\W\d_]+){2}|[^\W\x00-\u2e7f]{6}")  # or Chinese
# Beside image paths, this many numeric columns are taken for signatures rather than for details.
_SURELY_FEATURES = 16


def _matching(table: Table, patterns: Sequence[str]) -> list[int]:
    """The columns that names or shell patterns select, in the patterns' order."""
    found: dict[int, None] = {}
    keys = [key(name) for name in table.names]
    for pattern in map(key, patterns):
        exact = [column for column, name in enumerate(keys) if name == pattern]
        found |= dict.fromkeys(
            exact or [c for c, name in enumerate(keys) if fnmatch.fnmatchcase(name, pattern)]
        )
    return list(found)


def annotations(
    table: Table, options: Options, need_labels: bool, features: Sequence[str] = ()
) -> tuple[dict[str, Any], list[int]]:
    """The rows' labels, ids, splits and groups, and the columns left over or ``features``."""
    ignored = set(_matching(table, options.ignore))
    roles = {
        "labels": table.find(options.label, required=options.label_column is not None),
        "ids": table.find(options.id_column or "id", required=options.id_column is not None),
        "splits": table.find("split"),
        "groups": table.find(options.group_column) if options.group_column else None,
    }
    if roles["labels"] is None and need_labels and not table.has_header:
        raise ValueError(
            f"{table.path}: has no labels; add a header row that names their column, "
            f"or give a file of them with {argument('labels')}"
        )
    if roles["labels"] is None and need_labels:
        raise ValueError(
            f"{table.path}: no column named 'label' among {table.listing()}; "
            f"name the column of classes with {argument('label_column')}"
        )
    roles = {role: None if column in ignored else column for role, column in roles.items()}
    marked, marks = protocol.read(table, ignored)
    reserved = set(map(key, features))
    kept = {name: column for name in options.keep if (column := table.find(name)) is not None}
    marked |= {METADATA + name: table.text(column, blanks=True) for name, column in kept.items()}
    taken = ignored | {*roles.values(), *marks} | {kept[n] for n in kept if key(n) not in reserved}
    rest = [c for c in range(len(table.names)) if c not in taken]
    index = table.index if table.index in rest else None
    if index is not None and key(table.names[index]) not in reserved:
        rest.remove(index)
    for column in (column for column in rest if key(table.names[column]) not in reserved):
        if roles["ids"] is None and _ID_NAME.fullmatch(table.names[column]):
            values = table.columns[column]
            if values.ndim == 1 and len(np.unique(values)) == len(table):
                roles["ids"] = column
    known = marked | {
        role: table.text(column, blanks=role in ("labels", "groups"))
        for role, column in roles.items()
        if column is not None
    }
    paths = [
        column
        for column in range(len(table.names))
        if column not in ignored and column != roles["labels"] and holds_images(table, column)
    ]
    if paths and "ids" not in known and (table.columns[paths[0]] != "").any():
        known["ids"] = table.text(paths[0])
    if index is not None and index not in rest and "ids" not in known:
        names = table.text(index, blanks=True)
        known |= {"ids": names} if len(set(names.tolist()) - {""}) == len(table) else {}
    return known, sorted({*rest} - {roles["ids"]} | {*paths})


def interpret(
    table: Table,
    options: Options,
    need_labels: bool,
    like: dict[str, Any],
    encoding_images: bool,
) -> Dataset:
    """The table's signatures or images. ``like`` may name an ``encoder`` or the ``columns``."""
    if not len(table):
        raise ValueError(f"{table.path}: the table has no rows")
    wanted = options.features or like.get("columns", ())
    if table.has_header and not ("columns" in like or table.is_frame or _has_signatures(table)):
        table = with_paths(table, options)
    known, rest = annotations(table, options, need_labels, wanted)
    paths, others = [column for column in rest if holds_images(table, column)], rest
    places = {key(table.names[column]): column for column in rest}
    named = [places[key(name)] for name in wanted if key(name) in places]
    if options.features:
        for pattern in options.features:
            if not set(_matching(table, [pattern])) & set(rest):
                raise ValueError(
                    f"{table.path}: no feature column matches {pattern!r} among {table.listing()}"
                )
        # A pattern does not take in image names; they have to be named.
        rest = [
            c
            for c in _matching(table, options.features)
            if c in rest and (c in named or c not in paths)
        ]
    elif wanted and len(named) == len(wanted):
        rest = named
    rest = [
        c
        for c in rest
        if c in named or c in paths or not (_is_saved_index(table, c) or table.kind(c) == "empty")
    ]

    edges = None
    if set(paths) & set(rest) and (encoding_images or not _has_signatures(table)):
        edges = boxes.read(table, [column for column in others if column not in paths])
    as_images = encoding_images or "encoder" in like or edges is not None
    chosen = _image_or_vector_column(table, rest, paths, as_images)
    if chosen is not None and chosen in paths:
        known |= {} if edges is None else {"ids": boxes.numbered(known["ids"]), "_boxes": edges}
        return Dataset.of_images(image_files(table, chosen), **known)
    if chosen is not None:
        return with_roles(Dataset(table.numbers([chosen], options.decimal)), known)
    if not any(table.kind(column) == "number" for column in rest):
        _refuse_texts(table, rest)
    rest = [c for c in rest if c in named or not (c in paths or _is_a_detail(table, c))]
    signatures = _features(table, rest, options.decimal)
    if not options.features and rest != named and table.has_header:
        _check_for_ids(table, rest, signatures)
    names = [table.names[column] for column in rest]
    distinct = table.has_header and len(set(map(key, names))) == len(names)
    source = {"columns": names} if distinct else {}
    return with_roles(Dataset(signatures, source=source), known)


def _has_signatures(table: Table) -> bool:
    """Whether it has so many numbers that they are not just details of images."""
    kinds = [table.kind(c) for c, name in enumerate(table.names) if "box" not in name.lower()]
    return "vector" in kinds or kinds.count("number") >= _SURELY_FEATURES


def _image_or_vector_column(
    table: Table, columns: list[int], paths: list[int], encoding_images: bool
) -> int | None:
    """The one column that holds the rows' images or signatures, or None if there are features."""
    kinds = {c: "id" if _ID_NAME.fullmatch(table.names[c]) else table.kind(c) for c in columns}
    vectors, numbers = ([c for c in columns if kinds[c] == kind] for kind in ("vector", "number"))
    for path in (column for column in paths if column in columns):
        if encoding_images or not (vectors or numbers):
            return path
        first, name = table.columns[(vectors or numbers)[0]][0], table.names[path]
        width = (
            len(vector_parts(first) if isinstance(first, str) else first)
            if vectors
            else len(numbers)
        )
        surely = vectors and USUAL_NAMES["signatures"].fullmatch(key(table.names[vectors[0]]))
        if width < _SURELY_FEATURES and not surely:
            raise ValueError(
                f"{table.path}: has both image names and a few numbers; for the images give "
                f"{argument('features', name)}, and for the numbers {argument('features', '*')}"
            )
    if len(vectors) > 1 or (vectors and len(numbers) >= _SURELY_FEATURES):
        both = [table.names[column] for column in (vectors + numbers)[:2]]
        raise ValueError(
            f"{table.path}: both {both[0]!r} and {both[1]!r} could hold the signatures; "
            f"choose with {argument('features')}"
        )
    return vectors[0] if vectors else None


def _features(table: Table, columns: list[int], decimal: str | None) -> Array:
    if not columns:
        raise ValueError(
            f"{table.path}: no features, vectors or image paths among {table.listing()}"
        )
    return table.numbers(columns, decimal)


def _holds_sentences(table: Table, column: int) -> bool:
    cells = table.columns[column][:20].tolist()
    return 2 * sum(bool(_WORDS.search(cell)) for cell in cells) > len(cells)


def _refuse_texts(table: Table, columns: list[int]) -> None:
    """Say what to do with a table of sentences, where it has no numbers."""
    for column in columns:
        if _holds_sentences(table, column):
            raise ValueError(
                f"{table.path}: column {table.names[column]!r} holds texts, and there are no "
                "features; embed the texts first, as with sentence-transformers: "
                "np.savez('rows.npz', signatures=SentenceTransformer('all-MiniLM-L6-v2')"
                ".encode(texts), labels=labels)"
            )


def _is_saved_index(table: Table, column: int) -> bool:
    """Whether a column is a data frame's index: named like one, and without fractions."""
    if not SAVED_INDEX.fullmatch(key(table.names[column])):
        return False
    cells = table.columns[column][:100].tolist()
    return table.kind(column) in ("text", "empty") or all(
        re.fullmatch(r"\d+(\.0)?", str(cell)) for cell in cells
    )


def _is_a_detail(table: Table, column: int) -> bool:
    """Whether a column is an id or words, rather than numbers, however badly written."""
    name, cells = table.names[column], table.columns[column][:20].tolist()
    if _ID_NAME.fullmatch(name):
        reason, remedy = "is named like an id", f"{argument('features')} to use it,"
    elif table.kind(column) == "text" and not any(map(_NUMBER_LIKE.fullmatch, cells)):
        reason, remedy = "holds text", argument("id_column")
        if _holds_sentences(table, column):
            reason = "holds texts, which count only if you embed them first"
    else:
        return False
    warnings.warn(
        f"{table.path}: column {name!r} {reason}, so it is no feature; "
        + ("drop it" if table.is_frame else f"name it in {remedy} or in {argument('ignore')}"),
        stacklevel=2,
    )
    return True


def _check_for_ids(table: Table, columns: list[int], values: Array) -> None:
    """Refuse a feature whose whole numbers are those of rows, or of patients or the like."""
    head = values[:1000].astype(np.float64)
    whole = np.flatnonzero((head == head.round()).all(0))
    for place in whole if len(values) >= 6 else ():
        column, name = head[:, place], table.names[columns[place]]
        is_alone = len(whole) < _SURELY_FEATURES or np.ptp(column) < 2 * len(values)
        if _NUMBERING.fullmatch(key(name)) or (is_alone and len(np.unique(column)) == len(column)):
            remedy = (
                "drop it, or if it is a feature, give the frame as an array"
                if table.is_frame
                else f"give {argument('id_column', name)}, {argument('group_column', name)} or "
                f"{argument('ignore', name)}, or {argument('features', '*')} if it is a feature"
            )
            raise ValueError(
                f"{table.path}: column {name!r} seems to number things, as ids do; {remedy}"
            )
