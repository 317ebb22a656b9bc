"""Folders and tables as public data sets and other tools lay them out."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.spatial.distance import cdist

from mxl_torch.data import read


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draw(names):
    rng = np.random.default_rng(0)
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(4, 4, 3), dtype=np.uint8)).save(name)


def opened(path="set", **options):
    return read(path, progress=False, **{"need_labels": True} | options)


def first_hits(distances, relevant, counted):
    """Recall@1 and the number of queries, by the definition."""
    first = np.where(counted, distances, np.inf).argmin(1)
    asked = (relevant & counted).any(1)
    return relevant[range(len(first)), first][asked].mean(), asked.sum()


def scored(mxl, data):
    scores = json.loads(mxl(f"eval {data} --json").stdout)["euclidean"]
    return pytest.approx((scores["recall@1"], scores["queries"]))


SAVE = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("kind", SAVE)
@pytest.mark.parametrize("homes", [[""], ["train/", "test/"]])
def test_metadata_gives_the_labels(kind, homes):
    names = [f"{split}/{n // 2:05}/{n:09}.png" for split in ("test", "train") for n in range(6)]
    draw(f"set/{name}" for name in names)
    labels = {name: f"kind {n % 5}" for n, name in enumerate(names)}
    for home in homes:
        own = [name for name in reversed(names) if name.startswith(home)]
        files = ["./" + name.removeprefix(home).replace("/", "\\") for name in own]
        frame = pd.DataFrame({"file_name": files, "label": map(labels.get, own), "shoot": own})
        SAVE[kind](frame, f"set/{home}metadata.{kind}")
    found = opened(split="train", group_column="shoot")
    assert found.ids.tolist() == found.groups.tolist() == names[6:]
    assert found.labels.tolist() == [labels[name] for name in names[6:]]


def test_metadata_that_does_not_fit_is_mentioned():
    draw(f"set/{n}.png" for n in range(3))
    metadata = Path("set/metadata.csv")
    metadata.write_text("file_name,kind\n0.png,a\n1.png,b\n2.png,a")
    with pytest.raises(ValueError, match=r"metadata.csv: no column named 'label' .* label_column"):
        opened()
    assert opened(label_column="kind").labels.tolist() == [*"aba"]
    assert opened(need_labels=False).labels is None
    metadata.write_text("file_name,label\n0.png,a\n1.png,b\n9.png,a")
    with pytest.warns(UserWarning, match="'9.png'"), pytest.warns(UserWarning, match="no class"):
        assert opened().ids.tolist() == ["0.png", "1.png"]
    metadata.write_text("file_name,label\n0.png,a\n0.png,b")
    with pytest.raises(ValueError, match=r"'0.png' is listed with both 'a' and 'b'"):
        opened()


@pytest.mark.parametrize(
    ("first", "second", "split"),
    [
        ("train", "dev", "val"),
        ("Training", "Validation", "dev"),
        ("train", "eval", "test"),
        ("seg_train", "seg_test", "test"),
        ("train2017", "val2017", "val"),
        ("Training Data", "Testing Data", "test"),
        ("trainset", "testset", "test"),
        ("train_1", "test_2", "test"),
    ],
)
def test_folders_of_splits_are_no_classes(mxl, first, second, split):
    draw(f"set/{first}/{kind}/{n}.png" for kind in "ab" for n in range(3))
    draw(f"set/{second}/{kind}/{n}.png" for kind in "ab" for n in range(2))
    assert opened(split="train").labels.tolist() == [*"aaabbb"]
    assert opened(split=split).labels.tolist() == [*"aabb"]
    assert "4 queries" in mxl("eval set").stdout


@pytest.mark.parametrize(
    "classes",
    [
        ["bullet_train", "test_tube", "cat", "dog", "eel"],
        ["bus", "car", "ship", "train"],
        ["bullet_train", "bus"],
        "012",
    ],
)
def test_classes_that_sound_like_splits_or_shards_stay_classes(classes):
    draw(f"set/{name}/{side}/000.png" for name in classes for side in ("front", "back"))
    assert opened().labels[::2].tolist() == sorted(classes)


@pytest.mark.parametrize(
    ("folders", "doubt"),
    [
        (["00000", "00001"], "numbered like shards"),
        (["part_0", "part_1"], "has no labels"),
        (["train", "unseen"], "named like a split"),
    ],
)
def test_doubtful_classes_are_refused(folders, doubt):
    draw(f"set/{folders[n // 2]}/{n:09}.png" for n in range(4))
    with pytest.raises(ValueError, match=f"{doubt}.*label_depth"):
        opened()
    assert opened(label_depth=1).labels[::2].tolist() == folders


def test_class_folders_come_before_the_names_of_files():
    draw(f"set/{name}/0001_c1s1_000151_01.jpg" for name in ("ada", "bob"))
    Path("set/metadata.csv").write_text("file_name,label,split\nada/0001_c1s1_000151_01.jpg,ada,0")
    assert opened(need_labels=False).splits is None
    Path("set/metadata.csv").unlink()
    assert opened().labels.tolist() == ["ada", "bob"]


def test_market_is_scored_by_its_protocol(mxl):
    people = {"bounding_box_train": [5, 6], "query": [1, 2], "bounding_box_test": [-1, 0, 1, 2]}
    draw(
        f"set/Market-1501/{folder}/{person:0{2 if person < 0 else 4}}_c{n % 3}s1_{n:06}_00.jpg"
        for folder, own in (people | {"gt_bbox": [1]}).items()
        for person in own
        for n in range(9)
    )
    assert set(opened(split="train").labels) == {"0005", "0006"}
    queries, items = (opened(split=s, need_labels=False) for s in ("query", "gallery"))
    sides = [[name.rpartition("/")[2].split("_") for name in own.ids] for own in (queries, items)]
    relevant = np.array([[q[0] == g[0] for g in sides[1]] for q in sides[0]])
    junk = np.array([[g[0] == "-1" or q[:2] == g[:2] for g in sides[1]] for q in sides[0]])
    distances = cdist(queries.signatures, items.signatures)
    assert first_hits(distances, relevant, ~junk) == scored(mxl, "set")


@pytest.mark.parametrize("kind", SAVE)
@pytest.mark.parametrize(("queries", "start"), [(8, 8), (16, 8), (24, 0)])
def test_a_table_says_which_rows_search_which(mxl, kind, queries, start):
    rows = np.arange(-12, 24)
    frame = pd.DataFrame(
        {
            "label": rows % 4,
            "path": [f"images/{row}.png" for row in rows],
            "split": np.where(rows < 0, "train", "validation"),
            "is_query": [None if row < 0 else bool(row < queries) for row in rows],
            "is_gallery": [None if row < 0 else bool(row >= start) for row in rows],
            "category": rows % 2,
        }
    )
    draw(frame.path)
    SAVE[kind](frame, f"df.{kind}")
    points, rows = opened(f"df.{kind}", split="validation").signatures, rows[12:]
    asking, items = rows[:queries, None], rows[start:]
    distances = cdist(points[:queries], points[start:])
    expected = first_hits(distances, asking % 4 == items % 4, asking != items)
    mxl(f"embed df.{kind} -o df.npz")
    assert expected == scored(mxl, f"df.{kind}")
    assert expected == scored(mxl, "df.npz")


def test_a_tables_boxes_and_sequences_are_used():
    draw(["a.png"])
    Image.open("a.png").crop((1, 0, 3, 4)).save("cut.png")
    header = "label,path,split,Is Query,Is Gallery,x_1,x_2,y_1,y_2,sequence\n"
    Path("df.csv").write_text(header + "0,a.png,Train.,,,1,3,0,4,s\n0,a.png,train,,,,,,,t")
    found = opened("df.csv", split="train")
    plain = [opened(name, need_labels=False).signatures[0] for name in ("cut.png", "a.png")]
    assert_array_equal(found.signatures, plain)
    assert found.groups.tolist() == ["s", "t"]


@pytest.mark.parametrize("kind", SAVE)
@pytest.mark.parametrize("key", ["image", "id"])
@pytest.mark.parametrize("form", ["{}", "{}.png", "images/{}.png", "D:\\export\\{}.png"])
@pytest.mark.parametrize("stems", [["f3a", "b07", "c11", "a92"], [10, 9, 2, 1]])
def test_a_table_beside_images_names_them_in_any_way(kind, key, form, stems):
    draw(f"set/images/{stem}.png" for stem in stems)
    names = [form.format(stem) for stem in stems]
    SAVE[kind](pd.DataFrame({"sender_id": 2, key: names, "label": [*"abcd"]}), f"set/t.{kind}")
    for found in (opened(), opened(f"set/t.{kind}"), opened("set/images", labels=f"set/t.{kind}")):
        pairs = zip(found.files, found.labels, strict=True)
        expected = dict(zip(map(str, stems), "abcd", strict=True))
        assert {Path(file).stem: label for file, label in pairs} == expected


def test_a_competitions_test_photos_get_no_labels():
    draw(f"set/{split}/{n}.png" for split in ("train", "test") for n in range(4))
    Path("set/train.csv").write_text("id,label\n0,a\n1,b\n2,a\n3,b")
    Path("set/sample_submission.csv").write_text("id,label\n0,a\n1,a\n2,a\n3,a")
    assert opened(need_labels=False).labels.tolist() == ["", "", "", "", *"abab"]
    assert [Path(file).parent.name for file in opened("set/train.csv").files] == ["train"] * 4


def test_a_list_of_paths_labels_the_split_that_has_no_class_folders():
    draw([*(f"set/train/{name}/images/0.png" for name in "ab"), "set/val/images/v.png"])
    Path("set/val/notes.txt").write_text("v.png\tb\n")
    assert opened().labels.tolist() == [*"abb"]


@pytest.mark.parametrize(
    ("header", "left", "right"),
    [
        ("width,height,xmin,ymin,xmax,ymax", "4,4,0,0,2,2", "4,4,2,1,4,4"),
        ("width,bbox_x,bbox_y,bbox_w,bbox_h", "4,0,0,2,2", "4,2,1,2,3"),
        ("Left,Top,Width,Height", "0,0,2,2", "2,1,2,3"),
        ("x1,y1,x2,y2", "0,0,2,2", "2,1,4,4"),
        ("x_center,y_center,w,h", "0.25,0.25,0.5,0.5", "0.75,0.625,0.5,0.75"),
    ],
)
def test_boxes_crop_their_pictures(mxl, header, left, right):
    draw(["set/images/a.png", "set/images/b.png"])
    rows = [("b", "cup", left), ("a", "jug", right), ("b", "pot", right)]
    lines = "".join(f"{name}.png,{label},{box}\n" for name, label, box in rows)
    Path("set/boxes.csv").write_text(f"filename,label,{header}\n{lines}")
    expected = {}
    for name, label, box in rows:
        edges = (0, 0, 2, 2) if box == left else (2, 1, 4, 4)
        Image.open(f"set/images/{name}.png").crop(edges).save("cut.png")
        expected[label] = opened("cut.png", need_labels=False).signatures[0].tolist()
    for found in (opened(), opened("set/boxes.csv"), opened("set/images", labels="set/boxes.csv")):
        assert dict(zip(found.labels, found.signatures.tolist(), strict=True)) == expected
        assert len(set(found.ids)) == 3
    mxl("index set")
    for queries in ("set", "set/boxes.csv"):
        answers = json.loads(mxl(f"identify index.safetensors {queries} --json").stdout)["results"]
        assert sorted(one["label"] for one in answers) == ["cup", "jug", "pot"]


@pytest.mark.parametrize("heading", ["", "No."])
def test_row_numbers_that_are_off_by_one_are_no_names(heading):
    draw(f"set/{n}.png" for n in range(1, 7))
    Path("t.csv").write_text(
        f"{heading},label\n" + "".join(f"{n},{'ab'[n % 2]}\n" for n in range(6))
    )
    with pytest.raises(ValueError, match="may be off by one"):
        opened(labels="t.csv")


def test_a_table_of_the_images_is_used_or_refused():
    draw(["set/day/a.png", "set/night/b.png"])
    Path("set/metadata.csv").write_text("file_name,label,distance\nday/a.png,x,3\nnight/b.png,y,4")
    assert opened().labels.tolist() == ["x", "y"]
    Path("set/metadata.csv").unlink()
    Path("set/boxes.csv").write_text("file,label,x,y,w,h\na.png,x,0,0,,2\nb.png,y,0,0,2,2")
    with pytest.raises(ValueError, match="the box lacks"):
        opened(need_labels=False)


def test_a_box_that_lacks_an_edge_is_refused():
    draw(["a.png"])
    Path("t.csv").write_text("path,label,x,y,w,h\na.png,cup,0,0,,2")
    with pytest.raises(ValueError, match="line 2, column 'w': the box lacks"):
        opened("t.csv")


def test_an_archive_of_photos_is_to_be_unpacked():
    Path("photos.zip").write_bytes(b"PK")
    with pytest.raises(ValueError, match="unpack it, and give the folder"):
        opened("photos.zip")
