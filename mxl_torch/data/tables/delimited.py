"""Delimited text as people save it: any common encoding and separator, with clutter around it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import chardet
import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.data_frames import key
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.tables.compression import contents

TEXT = np.dtypes.StringDType()
# Among more encodings, short files from Excel are misread.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_GARBLED = re.compile("[^\0-\x7f]{4}|[ÃÂ][\x80-\xbf]")  # another script, or damaged UTF-8
_DELIMITERS = "\t;|,"
_HEAD = 60  # rows in which the header is sought
Row = tuple[int, list[str]]


def decode(path: Path, encoding: str | None) -> str:
    """A file's text, in Unicode or as Windows writes Western languages, or else in ``encoding``."""
    raw = contents(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path}: a workbook or archive, not text; unpack it, or save it as CSV")
    found = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=len(raw) + 1)["encoding"]
    is_unicode = (found or "").lower().startswith("utf")
    # One option serves all of a command's files, of which some may say what they are.
    name = found if is_unicode and not raw.isascii() else encoding or found or "utf-8"
    remedy = f"if it is not damaged, give its {argument('encoding')}"
    try:
        text = raw.decode(str(name))
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not {name} text; {remedy}") from error
    if not (is_unicode or encoding) and (odd := _GARBLED.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(f"{path}, line {line}: not utf-8 text; {remedy}")
    if "\0" in text:
        raise ValueError(f"{path}: damaged, or not text; it has NUL bytes")
    return text.replace("\ufeff", "").rstrip("\x1a")


@dataclass(frozen=True)
class Sheet:
    """A file's text, from which rows are read with the separator that it uses."""

    path: Path
    text: str
    delimiter: str

    @classmethod
    def open(cls, path: Path, encoding: str | None, column: str = "") -> "Sheet":
        """Choose the separator that sets ``column`` apart, or else gives the most even rows."""
        text = decode(path, encoding)
        if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
            return cls(path, text[hint.end() :], hint[1])

        def fitness(delimiter: str) -> tuple[bool, int]:
            head = cls(path, text[: 2**22], delimiter).head()
            width, count = (
                Counter(len(cells) for _, cells in head).most_common(1)[0] if head else (0, 0)
            )
            named = any(len(cells) > 1 and key(column) in map(key, cells) for _, cells in head)
            return bool(column) and named, count if width > 1 and 2 * count > len(head) else 0

        best = max(_DELIMITERS, key=fitness)
        return cls(path, text, best if any(fitness(best)) else ",")

    def rows(self, strict: bool = True) -> Iterator[Row]:
        """Each row that is not empty, with its line number and its cells stripped."""
        # A cell may hold a whole vector, which the default limit of 128 kB can be too small for.
        csv.field_size_limit(max(csv.field_size_limit(), 2**26))
        lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", self.text))
        reader, line = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                cells = list(map(str.strip, cells))
                if strict and reader.line_num > line:
                    self._check_quotes(line, cells)
                if any(cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise ValueError(f"{self.path}, line {line}: {error}") from error

    def _check_quotes(self, line: int, cells: list[str]) -> None:
        """Refuse a last cell that has swallowed the rows after it."""
        if self.text.count('"') % 2 and self.delimiter in cells[-1].partition("\n")[2]:
            raise ValueError(f"{self.path}, line {line}: a quotation mark is never closed")

    def head(self) -> list[Row]:
        return list(itertools.islice(self.rows(strict=False), _HEAD))

    def header(self, column: str) -> Row:
        """The first row that names ``column``, or else the first that is as full as most."""
        head = self.head()
        if not head:
            raise ValueError(f"{self.path}: the file has no rows")
        filled = [sum(map(bool, cells)) for _, cells in head]
        usual = Counter(reversed(filled)).most_common(1)[0][0]
        full = [
            row
            for row, count in zip(head, filled, strict=True)
            if count >= usual - (row[1][0] == "")
        ]
        named = [
            row
            for row, count in zip(head, filled, strict=True)
            if key(column) in map(key, row[1]) and 2 * count >= usual
        ]
        return (named or full)[0]

    def body(self, header: Row, repeats: bool = True) -> tuple[list[str], Array, Array]:
        """The column names, the ``(rows, columns)`` cells below the header, and their lines.

        With ``repeats``, a row that repeats the header is passed over.
        """
        skipped = header[1] if repeats else None
        rows = (row for row in self.rows() if row[0] > header[0] and row[1] != skipped)
        names = header[1]
        blocks: list[Array] = []
        lines: list[int] = []
        while batch := list(itertools.islice(rows, 2000)):
            if not blocks and _has_row_names(batch, len(names)):
                names = ["", *names]
            blocks.append(np.array([self._fitted(row, names) for row in batch], TEXT))
            lines.extend(line for line, _ in batch)
        if not blocks:
            raise ValueError(f"{self.path}: no rows below the header in line {header[0]}")
        return names, np.concatenate(blocks), np.array(lines)

    def _fitted(self, row: Row, names: list[str]) -> list[str]:
        line, cells = row
        if len(cells) == len(names):
            return cells
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise ValueError(
                f"{self.path}, line {line}: {len(cells)} cells under a header of {len(names)}, "
                f"separated by {self.delimiter!r}"
            )
        return (cells + [""] * len(names))[: len(names)]


def _has_row_names(rows: list[Row], width: int) -> bool:
    """Whether the rows start with a running number that has no name above it, as R writes them."""
    return all(
        len(cells) == width + 1 and cells[0] == str(n) for n, (_, cells) in enumerate(rows, 1)
    )
