"""Folders of photographs and lists of their labels, as they are published."""

import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw

from mxl_torch import Index, find_duplicates
from mxl_torch.data import read

FOLDERS = ["drinks/juice", "drinks/milk/oat", "fruit/apple/green", "fruit/apple/red", "fruit/kiwi"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draw(names, side=4):
    rng = np.random.default_rng(0)
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8)).save(name)


def labels(path="set", **options):
    return read(path, progress=False, **options).labels.tolist()


@pytest.mark.parametrize("top", ["set", "set/train", "set/archive"])
@pytest.mark.parametrize(
    ("depth", "expected"),
    [
        (1, "drinks drinks fruit fruit fruit"),
        (2, "juice milk apple apple kiwi"),
        (-1, "juice oat green red kiwi"),
        (-2, "drinks milk apple apple fruit"),
    ],
)
def test_the_classes_are_the_folders_at_a_depth(top, depth, expected):
    draw(f"{top}/{folder}/0.png" for folder in FOLDERS)
    assert labels(label_depth=depth) == expected.split()


@pytest.mark.parametrize("below", ["", "/images", "/DCIM/100APPLE", "/2024-05-01", "/front"])
def test_a_class_is_the_photos_own_folder_unless_that_only_holds_it(below):
    draw(f"set/{folder}{below}/0.png" for folder in FOLDERS)
    assert labels() == ["juice", "oat", "green", "red", "kiwi"]


def test_a_name_that_could_be_a_container_is_a_class_among_classes():
    draw(f"set/{name}/0.png" for name in ("women/Dress", "women/Top", "men/Hat"))
    assert labels() == ["Hat", "Dress", "Top"]


def test_where_either_level_can_be_the_class_the_error_names_the_choices():
    draw(f"set/{place}/{name}/0.png" for place in ("shop", "web") for name in ("cat", "dog"))
    with pytest.raises(ValueError, match=r"=1 .* 'shop', .*=2 .* 'cat', .*=-1 .* 'shop/cat'"):
        labels()
    assert labels(label_depth=2) == ["cat", "dog"] * 2
    assert labels(label_depth=-1) == ["shop/cat", "shop/dog", "web/cat", "web/dog"]
    assert len(Index.build(read("set", label_depth=1, progress=False)).search("set").ids) == 4


def test_a_bare_list_never_goes_to_images_by_their_order():
    draw(f"set/{n}.png" for n in range(1, 13))
    Path("list.txt").write_text("a\nb\n" * 6)
    with pytest.raises(ValueError, match="order is not certain; give a table"):
        labels(labels="list.txt")


def test_an_option_for_images_is_refused_unless_some_input_takes_it(mxl, photos):
    mxl("embed photos -o rows.npz")
    assert "takes no --encoder" in mxl("eval rows.npz --encoder resnet18", fails=True).stderr
    assert "36 queries" in mxl("eval rows.npz --gallery photos --label-depth 1").stdout


def test_a_class_may_lie_elsewhere_in_another_split():
    draw(["set/train/fungi/caps/brown/0.png", "set/test/fungi/brown/0.png"])
    assert labels(label_depth=-1) == ["brown", "brown"]


def test_a_depth_that_cannot_apply_is_named(arrays):
    with pytest.raises(ValueError, match="counts folders from 1"):
        read("train.npz", label_depth=0)
    with pytest.raises(ValueError, match="is no folder"):
        read("train.npz", label_depth=-1)


@pytest.mark.parametrize("suffix", ["txt", "csv"])
@pytest.mark.parametrize(
    "line",
    ["set/{}, {}", "{1},{0}", "{} {}", "/set/{}\t{}", "C:\\data\\set\\{};{}", '"./set/{}","{}"'],
)
def test_a_list_of_paths_and_labels_needs_no_header(line, suffix):
    draw(names := [f"set/{folder}/my photo.png" for folder in FOLDERS])
    lines = [line.format(name[4:], f"class {n}") for n, name in enumerate(names)]
    Path(f"list.{suffix}").write_text("\r\n".join(["My photos", *reversed(lines)]))
    assert labels(labels=f"list.{suffix}") == [f"class {n}" for n in range(5)]
    if line.startswith(("set", "/", '"')):
        assert labels(f"list.{suffix}") == [f"class {n}" for n in range(5)][::-1]


def test_of_several_columns_the_second_is_taken_if_the_others_only_group_it():
    draw(names := [f"set/{folder}/0.png" for folder in FOLDERS])
    lines = [f"{name}, {n // 2}, {n // 4}\n" for n, name in enumerate(names)]
    Path("list.txt").write_text("".join(lines))
    assert labels(labels="list.txt") == list("00112")
    for second, third in [("01234", "00112"), ("00001", "00112")]:
        Path("list.txt").write_text("".join(map("{}, {}, {}\n".format, names, second, third)))
        with pytest.raises(ValueError, match="several of its 3 columns could hold the labels"):
            labels(labels="list.txt")
        assert labels(labels="list.txt", label_column="3") == list(third)


def test_a_picture_among_parts_is_not_taken_for_the_data():
    draw(["set/plot.png"])
    for number in range(3):
        np.save(f"set/part-{number}", np.eye(3))
    with pytest.raises(ValueError, match=r"both images and files such as 'part-0\.npy'"):
        read("set")


def test_a_table_of_guesses_is_named_where_there_are_no_other_labels():
    draw(["set/1.png", "set/2.png"])
    Path("set/a.csv").write_text("file,label,confidence\n1.png,cat,0.9\n2.png,dog,0.8\n")
    with pytest.raises(ValueError, match=r"a\.csv: may hold guesses"):
        read("set", need_labels=True)
    assert labels(labels="set/a.csv") == ["cat", "dog"]


def test_a_list_of_other_folders_is_refused():
    draw(["set/cat/1.png", "set/dog/1.png"])
    Path("list.txt").write_text("cow/1.png a\neel/1.png b\n")
    with pytest.raises(ValueError, match=r"list\.txt"):
        labels(labels="list.txt")


@pytest.mark.parametrize(("on_disk", "listed"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_a_path_is_found_in_either_unicode_form(on_disk, listed):
    draw([unicodedata.normalize(on_disk, "crème/é.png")])
    Path("t.csv").write_text(unicodedata.normalize(listed, "image,label\ncrème/é.png,a\n"), "utf-8")
    assert labels("t.csv") == ["a"]


def test_a_table_whose_images_are_all_missing_is_not_told_to_skip_them():
    Path("t.csv").write_text("image,label\na.png,a\nb.png,b\n")
    with pytest.raises(ValueError, match="paths must start from its own folder") as caught:
        labels("t.csv")
    assert "skip" not in str(caught.value)


@pytest.mark.defaults
def test_photos_get_a_network_and_without_it_the_error_names_both_ways_out(mxl, monkeypatch):
    draw((f"set/{name}/{n}.jpg" for name in "ab" for n in range(3)), side=200)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", "empty")
    said = mxl("fit set", fails=True).stderr
    assert re.search("facebook/dinov2-small.* folder with --encoder.* --encoder pixels", said)
    assert "--image-size" in mxl("fit set --image-size 448", fails=True).stderr
    assert read("set", image_size=8).source == {"encoder": {"name": "pixels", "size": 8}}


def test_a_white_drawing_on_a_transparent_ground_is_put_on_black():
    for ink, ground in [("white", "black"), ("black", "white"), ("yellow", "white")]:
        for mode, under in [("RGBA", 0), ("RGB", ground)]:
            ImageDraw.Draw(icon := Image.new(mode, (32, 32), under)).line([0, 9, 30, 20], ink, 5)
            icon.save(f"{mode}.png")
        assert np.array_equal(read("RGBA.png").signatures, read("RGB.png").signatures)


def test_a_copy_is_found_among_three_pictures():
    rows = np.random.default_rng(0).random((2, 300))
    with pytest.warns(UserWarning, match="too few"):
        assert find_duplicates([*rows, rows[0] + 0.005]).groups == [[0, 2]]


def test_added_items_can_be_given_their_class(mxl, photos):
    draw(["fox/1.png", "owl/2.png", "bat/3.png"])
    mxl("index photos")
    mxl("index fox --add --label vixen")
    mxl("index owl --add --label-depth -1")
    assert "name their class with --label" in mxl("index bat --add").stderr
    assert Index.load("index.safetensors").labels[-3:].tolist() == ["vixen", "owl", ""]
    mxl("index fox --label 7")
    assert "has numbers for labels" in mxl("index owl --add --label owl").stderr
