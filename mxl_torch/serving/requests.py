"""What a request's body asks about, within the service's limits."""

import json
from dataclasses import dataclass
from typing import Any

from fastapi import HTTPException, Request

from mxl_torch.data.images.decoding import MAX_JPEG_PIXELS

MOST_BYTES, MOST_JSON_BYTES, MOST_PIXELS = 100 * 2**20, 20 * 2**20, 64_000_000
MOST_K, MOST_QUERIES, MOST_CHARACTERS = 1000, 100, 1000
LIMITS = {
    "bytes": MOST_BYTES,
    "json_bytes": MOST_JSON_BYTES,
    "pixels": MOST_PIXELS,
    "jpeg_pixels": MAX_JPEG_PIXELS,
    "k": MOST_K,
    "queries": MOST_QUERIES,
    "characters": MOST_CHARACTERS,
}
_KEYS = ("signatures", "text", "item")


@dataclass(frozen=True)
class Query:
    """``kind`` is ``"image"``, with the file's bytes for a value, or a key of a JSON body."""

    kind: str
    value: Any


async def body_of(request: Request) -> bytes:
    """That of a form is its one file."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/"):
        return await request.body()
    async with request.form() as form:
        values = [value for _, value in form.multi_items()]
        if len(values) != 1 or isinstance(values[0], str):
            raise HTTPException(
                400, "a form must have just one file; options go in the address, as in /search?k=5"
            )
        return await values[0].read()


def query_of(body: bytes, content_type: str) -> Query:
    """JSON is known by its first character too, since curl calls every body a form."""
    if not body:
        raise ValueError("the body is empty; send an image, or JSON with signatures or text")
    start = body[:64].removeprefix(b"\xef\xbb\xbf").lstrip()
    if not (start.startswith(b"{") or "json" in content_type.lower()):
        return Query("image", body)
    # Each list and text takes many times its bytes once it is parsed.
    if len(body) > MOST_JSON_BYTES or sum(map(body.count, b'[{"')) > MOST_QUERIES * MOST_CHARACTERS:
        raise ValueError(
            f"the JSON is above the limit of {MOST_JSON_BYTES // 2**20} MiB, "
            f"or of {MOST_QUERIES} queries"
        )
    try:
        given = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the body is not valid JSON: {error}") from error
    if not isinstance(given, dict) or len(given) != 1 or not given.keys() <= {*_KEYS}:
        raise ValueError(
            f"the JSON must be an object with just one of the keys {', '.join(_KEYS)}; "
            "options such as k go in the address, as in /search?k=5"
        )
    [(kind, value)] = given.items()
    several = isinstance(value, list) and not all(type(one) in (int, float) for one in value)
    values = value if several else [value]
    if len(values) > MOST_QUERIES:
        raise ValueError(f"there are {len(values):,} queries, and the limit is {MOST_QUERIES}")
    if kind == "signatures":
        if not all(isinstance(row, list) and {*map(type, row)} <= {int, float} for row in values):
            raise ValueError("signatures must be a list of numbers, or a list of such lists")
    elif not all(isinstance(one, str) for one in values):
        raise ValueError(f"{kind} must be a string, or a list of strings")
    elif kind == "text" and max(map(len, values)) > MOST_CHARACTERS:
        raise ValueError(f"the text is above the limit of {MOST_CHARACTERS:,} characters")
    return Query(kind, values)
