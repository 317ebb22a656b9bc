"""Each way of saving an image or a folder gives the clean one's result."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from mxl_torch.data import read
from mxl_torch.data.images.decoding import load_part

GREY = np.add.outer(np.arange(32) * 2, np.arange(48) * 4).astype(np.uint8)
COLOUR = np.dstack([GREY // 64 * 64, GREY[::-1] // 64 * 64, GREY[:, ::-1] // 64 * 64])
COLOUR[:8] = 255


def signature(path):
    return read(path, progress=False).signatures[0]


def rotated():
    exif = Image.Exif()
    exif[0x0112] = 6
    return Image.fromarray(np.rot90(COLOUR)), {"exif": exif}


def transparent():
    pixels = np.dstack([COLOUR, np.full(GREY.shape, 255, np.uint8)])
    pixels[:8] = 0
    return Image.fromarray(pixels), {}


colour, grey, deep = map(Image.fromarray, (COLOUR, GREY, GREY * np.uint16(257)))
FORMS = {
    "upper.PNG": (COLOUR, colour, {}, 0),
    "photo.JpEg": (COLOUR, colour, {"quality": 100, "subsampling": 0}, 3),
    "photo.webp": (COLOUR, colour, {"lossless": True}, 0),
    "photo.tif": (COLOUR, colour, {}, 0),
    "photo.bmp": (COLOUR, colour, {}, 0),
    "really a png.jpg": (COLOUR, colour, {"format": "PNG"}, 0),
    "palette.png": (COLOUR, colour.quantize(64), {}, 0),
    "cmyk.tiff": (COLOUR, colour.convert("CMYK"), {}, 0),
    "cmyk.jpg": (COLOUR, colour.convert("CMYK"), {"quality": 100}, 3),
    "rotated.png": (COLOUR, *rotated(), 0),
    "rotated.tif": (COLOUR, *rotated(), 0),
    "rotated.jpg": (COLOUR, rotated()[0], {"quality": 100, "subsampling": 0, **rotated()[1]}, 3),
    "rgba.png": (COLOUR, *transparent(), 0),
    "grey.pgm": (GREY, grey, {}, 0),
    "grey alpha.png": (GREY, grey.convert("LA"), {}, 0),
    "larger.png": (GREY, grey.resize((144, 96), Image.Resampling.NEAREST), {}, 3),
    "16-bit.png": (GREY, deep, {}, 0),
    "16-bit.pgm": (GREY, deep, {}, 0),
    "16-bit.tif": (GREY, deep, {}, 0),
    "float.tif": (GREY, Image.fromarray(GREY / np.float32(255)), {}, 0),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_saved_form_gives_the_clean_signature(tmp_path, name):
    pixels, image, options, levels = FORMS[name]
    Image.fromarray(pixels).convert("RGB").save(tmp_path / "clean.png")
    image.save(tmp_path / name, **options)
    assert_allclose(
        signature(tmp_path / name),
        signature(tmp_path / "clean.png"),
        atol=(levels + 0.01) / 255,
        rtol=0,
    )


def test_clutter_and_nesting_change_nothing(photos):
    clean = read(photos, progress=False)
    for clutter in [
        "__MACOSX/cat/00.png",
        ".ipynb_checkpoints/x.png",
        "cat/._00.png",
        "dog/Thumbs.db",
        "#recycle/old.png",
        "dog/_vti_cnf/00.png",
        "notes.txt",
    ]:
        (photos / clutter).parent.mkdir(parents=True, exist_ok=True)
        (photos / clutter).write_text("not an image")
    (photos / "empty").mkdir()
    (photos / "cat/loop").symlink_to(photos)
    (photos / "eel/z/deep").mkdir(parents=True)
    (photos / "eel/11.png").rename(photos / "eel/z/deep/11.png")
    for folder in (photos, photos.parent):
        found = read(folder, progress=False)
        assert_array_equal(found.signatures, clean.signatures)
        assert_array_equal(found.labels, clean.labels)


def test_any_script_names_a_class(photos):
    names = {"cat": "cafe\u0301", "dog": "кот", "eel": "猫"}
    for old, new in names.items():
        (photos / old).rename(photos / new)
    assert read(photos, progress=False).labels[::12].tolist() == ["café", "кот", "猫"]


def test_train_and_test_folders_are_splits_not_classes(photos):
    for split in ("train", "Test"):
        shutil.copytree(photos, photos.parent / "sets" / split)
    shutil.copytree(photos / "cat", photos.parent / "sets/unlabelled")
    shutil.copy(photos / "cat/00.png", photos.parent / "sets/preview.png")
    found = read(photos.parent / "sets", split="test", progress=False)
    assert_array_equal(found.labels, read(photos, progress=False).labels)


@pytest.mark.parametrize("column", ["file", "id"])
def test_a_labels_table_is_joined_by_file_name(photos, tmp_path, column):
    rows = [f"{n:02}{'.png' * (column == 'file')},c{n}" for n in reversed(range(12))]
    (tmp_path / "labels.csv").write_text("\n".join([f"{column},label", *rows]))
    found = read(photos / "cat", labels=tmp_path / "labels.csv", progress=False)
    assert (found.ids[3], found.labels[3]) == ("03.png", "c3")
    (photos / "cat/00.png").rename(photos / "cat/new.png")
    with pytest.warns(UserWarning, match="1 of 12 rows name no item there, such as '00"):
        found = read(photos / "cat", labels=tmp_path / "labels.csv", progress=False)
    assert found.labels.tolist() == [*(f"c{n}" for n in range(1, 12)), ""]


def test_what_is_left_out_is_mentioned(photos):
    shutil.copy(photos / "cat/00.png", photos / "loose.png")
    (photos / "cat/00.NEF").touch()  # the same photo as 00.png
    with pytest.warns(UserWarning, match="loose.png"):
        assert len(read(photos, need_labels=True, progress=False)) == 36
    (photos / "cat/camera.NEF").touch()
    with pytest.raises(ValueError, match=r"camera\.NEF: .* convert it"):
        read(photos, progress=False)


def test_a_damaged_image_is_named_or_skipped_with_labels_aligned(photos):
    clean = read(photos, progress=False)
    (photos / "cat/03.png").write_bytes((photos / "cat/03.png").read_bytes()[:50])
    (photos / "dog/00.png").write_bytes(b"")
    with pytest.raises(ValueError, match=r"03.png: damaged image.*skip_damaged=True"):
        read(photos, progress=False)
    with pytest.warns(UserWarning, match="skipped 2 of 36"):
        found = read(photos, skip_damaged=True, progress=False)
    assert len(found.skipped) == 2
    for name in ("signatures", "labels", "ids"):
        assert_array_equal(getattr(found, name), np.delete(getattr(clean, name), [3, 12], 0))


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [13_000, 100_000])
def test_an_image_past_the_limit_is_refused_from_its_header(tmp_path, side):
    (tmp_path / "huge.pgm").write_bytes(b"P5 %d %d 255 " % (side, side))
    with pytest.raises(ValueError, match=r"huge.pgm: .* limit of 160,000,000 pixels"):
        signature(tmp_path / "huge.pgm")


@pytest.mark.slow
def test_a_phones_largest_photo_is_read_at_a_reduced_size(tmp_path):
    photo = Image.new("L", (16_320, 12_240), 60)
    photo.paste(180, (8_160, 0, 16_320, 12_240))
    photo.save(tmp_path / "phone.jpg")
    small = read(tmp_path / "phone.jpg", image_size=8, progress=False).signatures.reshape(3, 8, 8)
    assert np.abs(255 * small[..., [0, 7]] - [60, 180]).max() < 2
    part = np.asarray(load_part(str(tmp_path / "phone.jpg"), (8_200, 0, 9_000, 400)))
    assert (part.shape, np.unique(part).tolist()) == ((200, 400, 3), [180])
