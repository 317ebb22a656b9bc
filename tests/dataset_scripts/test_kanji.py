"""The kanji script, with the Latin font that comes with Pillow."""

import numpy as np
import pytest
from PIL import ImageFont


@pytest.fixture
def kanji(definitions):
    return definitions("kanji.py")


def test_level_one_is_that_of_the_standard(kanji):
    characters = kanji.level_one()
    assert (len(set(characters)), characters[0], characters[-1]) == (2_965, "亜", "腕")


@pytest.mark.parametrize("character", "Tg.")
def test_the_ink_is_black_and_centred(kanji, character):
    image = kanji.draw(character, ImageFont.load_default(80))
    assert (image.shape, image.min(), image[0, 0]) == ((96, 96), 0, 255)
    for places in np.nonzero(image < 255):
        assert abs(places.min() - (95 - places.max())) <= 1


def test_blank_and_missing_glyphs_are_passed_over(kanji):
    fonts = [ImageFont.load_default(size) for size in (40, 80)]
    classes = kanji.draw_classes("A 亜BC", fonts, 2)
    assert {name: len(images) for name, images in classes.items()} == {"A": 2, "B": 2}
    with pytest.raises(SystemExit, match="share 3 characters, not 4"):
        kanji.draw_classes("A 亜BC", fonts, 4)


def test_only_missing_typefaces_are_asked_for(script, tmp_path):
    (tmp_path / "ukai.ttc").touch()
    with pytest.raises(SystemExit, match="install fonts-dotgothic16 fonts-ipaexfont-mincho"):
        script("kanji.py", "--source", tmp_path)
