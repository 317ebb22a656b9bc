"""Decoding an image file to what a viewer would show."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, JpegImagePlugin

from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.extras import optional

# A side is limited too, since Pillow keeps tables that grow with it.
MAX_PIXELS, MAX_SIDE = 160_000_000, 500_000
MAX_JPEG_PIXELS = 260_000_000  # above the other limit, a JPEG is decoded at half its size or less
_WHITE = 240
_READABLE = "jpg jpeg jpe jfif png webp tif tiff bmp pgm ppm pbm pnm gif avif"
_HEIF, _RAW = "heic heif hif", "dng cr2 cr3 nef arw"
_UNREADABLE = f"jxl svg psd {_RAW}"
_SUFFIXES = tuple(f".{name}" for name in f"{_READABLE} {_HEIF} {_UNREADABLE}".split())
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
# Pillow knows more, some of which start other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "PPM", "GIF", "AVIF", "HEIF")


def is_image_name(name: str) -> bool:
    """Whether a name is that of an image, which need not be one that can be read."""
    return name.lower().endswith(_SUFFIXES)


def is_raw(path: Path) -> bool:
    return path.suffix.lower()[1:] in _RAW.split()


def check_formats(files: list[str], skip_damaged: bool) -> None:
    """Refuse the formats that cannot be read, before any image is encoded."""
    for file in () if skip_damaged else {one.rpartition(".")[2]: one for one in files}.values():
        try:
            check_supported(Path(file))
        except (ValueError, ImportError) as error:
            remedy = f"; or leave such files out with {argument('skip_damaged', True)}"
            raise type(error)(f"{error}{remedy if files[1:] else ''}") from error


def check_supported(path: Path) -> None:
    """Refuse a format that is never read, or whose extra is missing."""
    if (suffix := path.suffix.lower()[1:]) in _UNREADABLE.split():
        raise ValueError(f"{path}: this format cannot be read; convert it to JPEG or PNG")
    if suffix in _HEIF.split():
        _enable_heif(path)


def _enable_heif(path: Path | str) -> None:
    _register(optional("pillow_heif", "heic", f"{path}: reading HEIC").register_heif_opener)


@cache
def _register(opener: Callable[[], None]) -> None:
    opener()


@contextmanager
def quietly() -> Iterator[None]:
    """Without Pillow's remarks on metadata, which name no file. Enter it before any threads."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")
        yield


def jpeg_side(source: str | Path | bytes) -> int:
    """The short side of a JPEG, from its header; 0 for anything else."""
    with suppress(Exception), JpegImagePlugin.JpegImageFile(_file(source)) as image:
        return min(image.size)
    return 0


def _file(source: str | Path | bytes) -> str | Path | io.BytesIO:
    return io.BytesIO(source) if isinstance(source, bytes) else source


def _opened(source: Path | bytes) -> Image.Image:
    Image.init()
    if jpeg_side(source):  # without Pillow's limit on the full size
        return JpegImagePlugin.JpegImageFile(_file(source))
    return Image.open(_file(source), formats=[name for name in _FORMATS if name in Image.OPEN])


def load_image(path: str | Path, side: int | None = None) -> Image.Image:
    """An upright 8-bit RGB image, on white where it is transparent, or on black if it is white.

    Given ``side``, a JPEG is halved up to three times, while both its sides stay at least that.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            start = file.read(12)
    except OSError as error:
        reason = "no such image" if isinstance(error, FileNotFoundError) else error.strerror
        raise ValueError(f"{path}: {reason}") from error
    if path.suffix.lower()[1:] in _UNREADABLE.split():
        check_supported(path)
    return _viewed(path, str(path), start, side, MAX_PIXELS)


def load_part(path: str, box: Sequence[float]) -> Image.Image:
    """What lies within left, top, right and bottom, in the full image's pixels or as shares."""
    image = load_image(path)
    reduction = min(image.size) / (jpeg_side(path) or min(image.size))
    scale = image.size * 2 if max(box) <= 1.5 else reduction  # a share can be rounded up
    left, top, right, bottom = np.clip(np.multiply(box, scale), 0, image.size * 2).astype(int)
    if left >= right or top >= bottom:
        raise ValueError(f"{path}: its box is empty, or outside the image")
    return image.crop((left, top, right, bottom))


def decode_image(content: bytes, name: str, side: int | None, most_pixels: int) -> Image.Image:
    """What `load_image` would give for a file with this content. ``name`` is for messages."""
    return _viewed(content, name, content[:12], side, most_pixels)


def _viewed(
    source: Path | bytes, name: str, start: bytes, side: int | None, most: int
) -> Image.Image:
    # Phones and chat programs also give HEIC the name of a JPEG, and the other way round.
    if start[8:] in _HEIF_BRANDS or (start[8:] == b"mif1" and not name.lower().endswith(".avif")):
        try:
            _enable_heif(name)
        except ImportError as error:
            raise ValueError(error) from error
    try:
        return _decoded(source, side, most)
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"{name}: the image is above the limit of {_limit(source, most):,} pixels, "
            f"or of {MAX_SIDE:,} on a side"
        ) from error
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own
        cause = "not a known format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise ValueError(f"{name}: damaged image ({cause})") from error


def as_viewed(image: Image.Image) -> Image.Image:
    """What `load_image` would give for an image that is open already, which stays as it is."""
    viewed, tag = _as_rgb(image), ExifTags.Base.Orientation
    viewed.info = {}  # Pillow would write the other tags back, and fail on one that is mistyped
    with suppress(Exception):  # a viewer passes over metadata that it cannot read
        viewed.getexif()[tag] = image.getexif().get(tag, 1)
    ImageOps.exif_transpose(viewed, in_place=True)
    return viewed


def _decoded(source: Path | bytes, side: int | None, most: int) -> Image.Image:
    with _opened(source) as image:
        area = image.width * image.height
        if area > _limit(source, most) or max(image.size) > MAX_SIDE:
            raise Image.DecompressionBombError
        if area > most:
            side = min(side or MAX_SIDE, min(image.size) // 2)
        if side and image.format in ("JPEG", "MPO"):
            image.draft(None, (side, side))
        image.load()
        return as_viewed(image)


def _limit(source: Path | bytes, most: int) -> int:
    return MAX_JPEG_PIXELS if jpeg_side(source) else most


def _as_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion clips these at 255
        values = np.nan_to_num(np.asarray(image, np.float32))
        # The range of 16 bits is known. That of 32 has to be told from the values.
        wide = getattr(image, "tag_v2", {}).get(ExifTags.Base.BitsPerSample) == (32,)
        whites = [1, 255] if image.mode == "F" else [255] if wide else []
        top = values.max()
        white = next(white for white in (*whites, 65535, top) if top <= white)
        image = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = image.convert("RGBA")
        image = Image.alpha_composite(Image.new("RGBA", image.size, _ground(image)), image)
    return image.convert("RGB")


def _ground(image: Image.Image) -> str:
    """White, unless nearly all that is drawn would vanish on it."""
    if (alpha := image.getchannel("A")).getextrema()[0]:  # no part is clear
        return "white"
    shades = image.convert("L").histogram(alpha)
    return "black" if sum(shades[_WHITE:]) > 19 * sum(shades[:_WHITE]) else "white"
