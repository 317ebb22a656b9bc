"""Self-contained HTML pages, and the pictures in them."""

import base64
import io
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.storage import PathLike, replacing
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.datasets import picture_of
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


def tile(items: Dataset, row: int, **more: Any) -> dict[str, Any]:
    """What a page shows of one row."""

    def cell(column: Array | None) -> str:
        return "" if column is None else str(column[row])

    shown: dict[str, Any] = {"id": cell(items.ids) or str(row), "label": cell(items.labels)}
    with suppress(ValueError):  # signatures can outlive their images; a page then shows names alone
        shown["picture"] = thumbnail(picture_of(items, row, 256))
    return shown | more
