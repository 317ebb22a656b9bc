"""Self-contained HTML pages, and the pictures in them."""

import io
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.storage import replacing
from mxl_torch.cli.charts import data_uri
from mxl_torch.data.images.decoding import load_image, quietly
from mxl_torch.data.images.folders import printable


def write_page(path: Path, template: str, title: str, **values: Any) -> None:
    """Fill a template. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mxl_torch.cli"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["points"] = lambda value, sign="": f"{100 * value:{sign}.1f}"
    environment.filters["count"] = lambda value: f"{value:,}"
    text = environment.get_template(f"{template}.html").render(values, title=printable(title))
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")


def thumbnail(picture: Image.Image) -> str:
    """A small copy, as the address of an image."""
    picture.thumbnail((160, 160))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=88)
    return data_uri("jpeg", buffer.getvalue())


def _of_file(file: str) -> str | None:
    try:
        with quietly():
            return thumbnail(load_image(file, 256))
    except ValueError:  # signatures can outlive their images; the page then shows names alone
        return None


def tile(items: Any, row: int, **more: Any) -> dict[str, Any]:
    """What a page shows of one row of anything with ``ids``, ``labels`` and ``files``."""

    def cell(column: Array | None) -> str:
        return "" if column is None else str(column[row])

    file = cell(items.files)
    shown = {"id": cell(items.ids) or str(row), "label": cell(items.labels)}
    return shown | {"picture": _of_file(file) if file else None} | more
