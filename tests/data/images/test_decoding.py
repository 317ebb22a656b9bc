"""An image gives the picture that a viewer shows, whatever else is in its file."""

import io
import struct
import sys

import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from mxl_torch.data import read

PIXELS = np.dstack(np.broadcast_arrays(*np.ogrid[0:240:6, 0:240:4], 90)).astype(np.uint8)
PICTURE = Image.fromarray(PIXELS)


@pytest.fixture
def seen(tmp_path):
    def signature(content, name="image.jpg"):
        (tmp_path / name).write_bytes(content)
        return read(tmp_path / name, progress=False).signatures

    return signature


def saved(kind, image=PICTURE, **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def exif(*entries, turn=6):
    """An orientation, and these entries of a tag, a type, a count and four bytes."""
    entries = sorted([(274, 3, 1, bytes([turn])), *entries])
    body = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"Exif\0\0II*\0\x08\0\0\0" + struct.pack("<H", len(entries)) + body + bytes(4)


@pytest.mark.parametrize("turn", range(9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
def test_each_orientation_is_pillows(seen, kind, turn):
    content = saved(kind, exif=exif(turn=turn or 1))
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    assert_array_equal(seen(content), seen(saved("BMP", upright.convert("RGB"))))


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_a_mistyped_tag_changes_nothing(seen, kind):
    clean = seen(saved(kind, exif=exif()))
    for tag in (271, 282, 296, 305, 34665, 34853):
        for value in [(2, 3, b"72"), (1, 1, b"7"), (3, 2, b"\1\0\2"), (7, 0, b""), (4, 1, b"\xff")]:
            assert_array_equal(seen(saved(kind, exif=exif((tag, *value)))), clean)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_unreadable_exif_is_passed_over(seen, kind):
    for block in (b"Exif\0\0nonsense", exif()[:17]):
        assert_array_equal(seen(saved(kind, exif=block)), seen(saved(kind)))


def test_a_file_that_is_cut_short_is_named(seen):
    with pytest.raises(ValueError, match=r"image\.jpg: damaged image"):
        seen(saved("JPEG")[:-30])


def test_32_bit_integers_have_the_range_of_their_values(seen):
    grey = PIXELS[..., 0]
    for scale in (1, 257):
        wide = Image.fromarray(grey.astype(np.int32) * scale)
        assert_array_equal(seen(saved("TIFF", wide)), seen(saved("PNG", Image.fromarray(grey))))
    assert seen(saved("PPM", Image.fromarray(grey.astype(np.uint16)))).max() <= 1 / 255


@pytest.mark.parametrize("kind", ["AVIF", "WEBP", "GIF", "TIFF", "PNG", "JPEG"])
def test_damage_is_named_or_harmless(seen, kind):
    whole, rng, errors = saved(kind), np.random.default_rng(0), []
    for _ in range(40):
        damaged = bytearray(whole[: rng.integers(len(whole) // 2, 2 * len(whole))])
        damaged[rng.integers(min(400, len(damaged)))] ^= 1 << rng.integers(3)
        try:
            seen(bytes(damaged))
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert all("image.jpg: " in error for error in errors)


@pytest.fixture(scope="module")
def heic():
    turned = pillow_heif.from_pillow(PICTURE.transpose(Image.Transpose.ROTATE_90))
    turned.save(buffer := io.BytesIO(), quality=95, exif=exif())
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["IMG_1.HEIC", "renamed.jpg"])
def test_heic_is_read_upright(seen, heic, name):
    assert_allclose(seen(heic, name), seen(saved("PNG")), atol=0.04)


def test_without_its_extra_heic_names_it(seen, heic, photos, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    for name in ("IMG_1.HEIC", "renamed.jpg"):
        with pytest.raises((ImportError, ValueError), match=f"{name}: .* heic extra"):
            seen(heic, name)
    (photos / "cat/phone.heic").write_bytes(heic)
    with pytest.raises(ImportError, match=r"heic extra.* skip_damaged=True"):
        read(photos, progress=False)
    with pytest.warns(UserWarning, match="skipped 1 of 37"):
        assert len(read(photos, skip_damaged=True, progress=False)) == 36


def test_a_format_that_is_never_read_says_so(seen):
    with pytest.raises(ValueError, match=r"raw.CR2: .* convert it"):
        seen(b"II*", "raw.CR2")


def test_a_side_has_a_limit(seen):
    with pytest.raises(ValueError, match="500,000 on a side"):
        seen(b"P5 1 100000000 255 ", "strip.pgm")
