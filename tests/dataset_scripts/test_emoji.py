"""The emoji script's matching, selection and split, on small lists and plain images."""

from xml.etree import ElementTree

import numpy as np
import pytest


@pytest.fixture
def emoji(definitions):
    return definitions("emoji.py")


def plain(*shades):
    return [np.full((4, 4, 3), shade, np.uint8) for shade in shades]


def test_sequences_and_modifiers_are_left_out(emoji):
    entries = [
        {"char": "\U0001f44d", "group": "People & Body"},
        {"char": "\U0001f44d\U0001f3fd", "group": "People & Body"},
        {"char": "\U0001f3fd", "group": "Component"},
    ]
    assert emoji.single_code_points(entries) == entries[:1]


def test_icons_are_matched_by_name(emoji):
    names = {
        "\N{PINATA}": "piñata",
        "\N{AUBERGINE}": "eggplant",
        "\N{PENGUIN}": "penguin",
        "\N{HOT BEVERAGE}": "hot beverage",
        "\N{LEFTWARDS BLACK ARROW}": "left arrow",
        "\N{EUROPEAN POST OFFICE}": "post office",
        "\N{SMILING FACE WITH OPEN MOUTH}": "grinning face with big eyes",
        "\N{WHITE SMILING FACE}": "smiling face with open mouth",
    }
    icons = ["pinata", "aubergine", "penguin-2", "penguin-1", "coffee", "right-arrow"]
    collection = {
        "icons": {name: {"body": name} for name in [*icons, "smiling-face-with-open-mouth"]},
        "aliases": {
            "hot-beverage": {"parent": "coffee"},
            "left-arrow": {"parent": "right-arrow", "hFlip": True},
        },
    }
    entries = [{"char": char, "name": name} for char, name in names.items()]
    found = emoji.vendor_drawings(collection, entries)
    assert {name: ElementTree.fromstring(svg).text for name, svg in found.items()} == {
        "piñata": "pinata",
        "eggplant": "aubergine",
        "penguin": "penguin-1",
        "hot beverage": "coffee",
        "smiling face with open mouth": "smiling-face-with-open-mouth",
    }


def test_an_icon_can_have_a_size_of_its_own(emoji):
    collection = {"width": 32, "height": 32, "icons": {"ant": {"body": "", "height": 33}}}
    svg = emoji.vendor_drawings(collection, [{"char": "\N{ANT}", "name": "ant"}])["ant"]
    assert ElementTree.fromstring(svg).get("viewBox") == "0 0 32 33"


def test_blank_near_identical_and_shared_drawings_are_dropped(emoji):
    classes = emoji.select(
        {
            "kept": plain(255, 30, 11, 49, 50, 80, 110, 140, 200),
            "too few": plain(1, 31, 61, 91, 200),
        }
    )
    assert list(classes) == ["kept"]
    assert [image[0, 0, 0] for image in classes["kept"]] == [30, 50, 80, 110, 140]


def test_families_stay_on_one_side(emoji):
    subgroups = {
        "grinning face": "face-smiling",
        "crying face": "face-concerned",
        "grinning cat": "cat-face",
        "see-no-evil monkey": "monkey-face",
        "red heart": "heart",
        "blue heart": "heart",
        "heart suit": "game",
        "thumbs up": "hand-fingers-closed",
        "open hands": "hands",
        "joker": "game",
    }
    families = {
        name: emoji.family({"name": name, "subgroup": subgroup})
        for name, subgroup in subgroups.items()
    }
    train, test = emoji.split(families)
    assert set(test) == {"red heart", "blue heart", "heart suit", "thumbs up", "open hands"}
    assert sorted(train + test) == sorted(subgroups)
    assert emoji.split(dict(reversed(families.items()))) == [train, test]


def test_missing_sources_say_what_to_install(emoji, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="install npm or give --source"):
        emoji.fetch(tmp_path)
    with pytest.raises(SystemExit, match="npm install @iconify-json/noto@"):
        emoji.read_json(tmp_path / "icons.json")
