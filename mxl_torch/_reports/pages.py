"""Self-contained HTML pages, and the pictures in them."""

import base64
import io
from dataclasses import dataclass
from typing import Any

from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.storage import PathLike, replacing
from mxl_torch.data.images.decoding import load_image, quietly
from mxl_torch.data.images.folders import printable


@dataclass(frozen=True)
class Page:
    """A template with its values. All text is escaped."""

    template: str
    title: str
    values: dict[str, Any]

    def save(self, path: PathLike) -> None:
        text = self._filled(whole=True)
        with replacing(path) as temporary:
            temporary.write_text(text, "utf-8", "backslashreplace")

    def fragment(self) -> str:
        """The page as one element for a notebook, whose styles touch nothing outside it."""
        return self._filled(whole=False).encode("utf-8", "backslashreplace").decode()

    def _filled(self, whole: bool) -> str:
        import jinja2

        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("mxl_torch._reports"),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["points"] = lambda value, sign="": f"{100 * value:{sign}.1f}"
        environment.filters["count"] = lambda value: f"{value:,}"
        template = environment.get_template(f"{self.template}.html")
        return template.render(self.values, title=printable(self.title), whole=whole)


def data_uri(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def small_jpeg(picture: Image.Image, side: int) -> bytes:
    picture.thumbnail((side, side))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=88)
    return buffer.getvalue()


def thumbnail(picture: Image.Image) -> str:
    """A small copy, as the address of an image."""
    return data_uri("jpeg", small_jpeg(picture, 160))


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
