"""A PNG or JPEG file without its metadata, for when Pillow refuses a file over that alone."""

import io
from pathlib import Path

_PNG, _JPEG = b"\x89PNG\r\n\x1a\n", b"\xff\xd8"
_PNG_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
# Application segments and comments, but for APP14, which says what the colours are
_JPEG_METADATA = {*range(0xE0, 0xF0), 0xFE} - {0xEE}


def without_metadata(source: Path | bytes) -> tuple[bytes, bytes] | None:
    """The rest of the file, and its EXIF block; or None for another format."""
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
        if not (start := file.read(8)).startswith((_PNG, _JPEG)):
            return None
        return (_png if start == _PNG else _jpeg)(start + file.read())


def _png(raw: bytes) -> tuple[bytes, bytes]:
    kept, exif, place = [_PNG], b"", len(_PNG)
    while place < len(raw):
        chunk = raw[place : place + 12 + int.from_bytes(raw[place : place + 4])]
        if chunk[4:8] in _PNG_PIXELS:
            kept.append(chunk)
        elif chunk[4:8] == b"eXIf":
            exif = chunk[8:-4]
        place += len(chunk)
    return b"".join(kept), exif


def _jpeg(raw: bytes) -> tuple[bytes, bytes]:
    kept, exif, place = [_JPEG], b"", len(_JPEG)
    # The segments end where the first scan starts.
    while place + 4 <= len(raw) and raw[place] == 0xFF and raw[place + 1] != 0xDA:
        if raw[place + 1] == 0xFF:  # padding
            place += 1
            continue
        segment = raw[place : place + 2 + int.from_bytes(raw[place + 2 : place + 4])]
        if segment[1] not in _JPEG_METADATA:
            kept.append(segment)
        elif segment[4:10] == b"Exif\0\0":
            exif = exif or segment[4:]
        place += len(segment)
    return b"".join([*kept, raw[place:]]), exif
