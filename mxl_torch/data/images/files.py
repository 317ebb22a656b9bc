"""Finding images in folders, and decoding them to what a viewer would show."""

import os
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from mxl_torch.data.dataset import SPLIT_NAMES, Dataset, split_name
from mxl_torch.inputs import cell_text

MAX_PIXELS = 160_000_000
_SUFFIXES = tuple(
    f".{name}"
    for name in "jpg jpeg jpe jfif png webp tif tiff bmp pgm ppm pbm pnm gif avif".split()  # noqa: SIM905
)
_UNREADABLE_SUFFIXES = (".heic", ".heif", ".jxl", ".svg", ".psd", ".dng", ".cr2", ".nef", ".arw")
# Pillow knows more, some of which start other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "PPM", "GIF", "AVIF")
_CLUTTER = {"__macosx", "@eadir", "$recycle.bin"}


def is_image_name(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def load_image(path: str | Path) -> Image.Image:
    """An upright 8-bit RGB image, on white where it is transparent."""
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as file:
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            return _as_rgb(ImageOps.exif_transpose(file))
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"{path}: the image is above the limit of {MAX_PIXELS:,} pixels"
        ) from error
    except FileNotFoundError as error:
        raise ValueError(f"{path}: no such image") from error
    except (OSError, ValueError, SyntaxError, EOFError, struct.error) as error:
        cause = "not a known format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise ValueError(f"{path}: damaged image ({cause})") from error


def _as_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion clips these at 255
        values = np.nan_to_num(np.asarray(image, np.float32))
        top = values.max()
        white = (
            1
            if image.mode == "F" and top <= 1
            else 255
            if image.mode == "F" and top <= 255
            else max(65535, top)
        )
        image = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every visible file below a folder. Links are followed, but not in circles."""
    if (real := folder.resolve()) in above:
        return
    for path in folder.iterdir():
        if not path.name.startswith(".") and path.name.casefold() not in _CLUTTER:
            yield from _walk(path, above | {real}) if path.is_dir() else [path]


def printable(name: str) -> str:
    """A file name as text, even if its bytes are not UTF-8."""
    return cell_text(os.fsencode(name))


def list_folder(folder: Path) -> Dataset:
    """The images below a folder. Each first-level sub-folder is a class, however deep it goes.

    A single folder around all the classes is looked through, as unpacked archives have one.
    First-level folders are splits if they are named like ``train`` and ``test``.
    """
    everything = list(_walk(folder))
    if unreadable := [path for path in everything if path.suffix.lower() in _UNREADABLE_SUFFIXES]:
        warnings.warn(
            f"{len(unreadable):,} images are in formats that cannot be read and are left out, "
            f"such as {unreadable[0]}; convert them to JPEG or PNG",
            stacklevel=2,
        )
    named = sorted(
        (printable(path.relative_to(folder).as_posix()), path)
        for path in everything
        if is_image_name(path.name)
    )
    if not named:
        raise ValueError(f"{folder}: no images were found in this folder or below it")
    places = [name.split("/")[:-1] for name, _ in named]
    while len(tops := {place[0] for place in places if place}) == 1 and max(map(len, places)) > 1:
        if split_name(tops.pop()) in SPLIT_NAMES:
            break
        places = [place[1:] for place in places]
    splits, tops = None, {split_name(place[0]) for place in places if place}
    if tops and (tops <= SPLIT_NAMES or ("train" in tops and len(tops & SPLIT_NAMES) > 1)):
        splits = np.array([place[0] if place else "" for place in places])
        places = [place[1:] for place in places]
    labels = np.array([place[0] if place else "" for place in places]) if any(places) else None
    ids = np.array([name for name, _ in named])
    return Dataset.of_images([path for _, path in named], labels=labels, ids=ids, splits=splits)
