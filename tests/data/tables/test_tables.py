"""Each way of saving a table gives the clean file's result, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mxl_torch import Index
from mxl_torch.data import read

LABELS = ["NA", "007", "7", "café", "9007199254740993", "9007199254740992", "null", "a b"]
VALUES = np.random.default_rng(0).normal(size=(8, 3)).round(4)
IDS = [f"00{n}" for n in range(8)]
FRAME = pd.DataFrame({"id": IDS, "label": LABELS} | dict(zip("xyz", VALUES.T, strict=True)))
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")


def with_vectors(write):
    return FRAME[["id", "label"]].assign(embedding=[write(row) for row in VALUES], price=1.5)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \u00a0\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "title": "Export of 3 May, final\n\n" + CLEAN,
    "padded title": "Export;;;;\n;;;;\n" + SEMICOLONS,
    "saved index": FRAME.to_csv(),
    "shuffled index saved twice": FRAME.set_axis(range(80, 0, -10))
    .rename_axis("Unnamed: 0")
    .reset_index()
    .to_csv(),
    "row names": "".join(f"{n}," * bool(n) + line for n, line in enumerate(CLEAN.splitlines(True))),
    "header case": CLEAN.replace("id,label", "ID,LABEL"),
    "named id": CLEAN.replace("id,label", "product_id,label"),
    "repeated header": CLEAN.replace("003,", "id,label,x,y,z\n003,"),
    "label last": FRAME[["x", "y", "id", "z", "label"]].to_csv(index=False),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "json vectors": with_vectors(lambda row: row.tolist()).to_csv(index=False),
    "numpy vectors": with_vectors(str).to_csv(index=False),
    "numpy scalar lists": with_vectors(list).to_csv(index=False),
    "array reprs": with_vectors(repr).to_csv(index=False, sep=";"),
    "bare vectors": with_vectors(lambda row: ";".join(map(str, row))).to_csv(index=False),
}


@pytest.fixture
def table(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_clean(dataset):
    assert_array_equal(dataset.signatures, VALUES)
    assert (dataset.labels.tolist(), dataset.ids.tolist()) == (LABELS, IDS)


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_saved_form_gives_the_clean_result(table, content):
    assert_clean(read(table(content)))


def test_a_code_page_is_western_unless_it_is_given(table):
    assert_clean(read(table(CLEAN.encode("cp1252"))))
    russian = table(CLEAN.replace("café", "кафе").encode("cp1251"))
    assert read(russian, encoding="cp1251").labels[3] == "кафе"


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_axis(range(80, 0, -10)),
        FRAME.astype({"label": "category"}),
        with_vectors(list),
    ],
)
def test_parquet_gives_the_clean_result(tmp_path, frame):
    frame.to_parquet(tmp_path / "table.parquet", index=True)
    assert_clean(read(tmp_path / "table.parquet"))


def test_large_integer_labels_stay_distinct_in_parquet(tmp_path):
    labels = pd.array([2**53, 2**53 + 1, None], "Int64")
    pd.DataFrame({"label": labels, "x": [0.5] * 3}).to_parquet(tmp_path / "table.parquet")
    assert read(tmp_path / "table.parquet").labels.tolist() == [str(2**53), str(2**53 + 1), ""]


def test_image_paths_give_the_folders_result(photos, table):
    folder = read(photos, progress=False)
    rows = [f"photos\\{name.replace('/', chr(92))},{name[:3]}" for name in folder.ids]
    listed = read(table("\n".join(["Image,Label", *rows])), progress=False)
    assert_array_equal(listed.signatures, folder.signatures)
    assert_array_equal(listed.labels, folder.labels)


def test_a_manifest_follows_the_recorded_encoder_past_other_columns(photos, table):
    folder = read(photos, image_size=4, progress=False)
    rows = [f"photos/{name},{name[:3]},9.5" for name in folder.ids]
    listed = read(table("\n".join(["image_id,label,price", *rows])), like=folder, progress=False)
    assert_array_equal(listed.signatures, folder.signatures)


def test_rows_of_another_split_may_lack_labels(table):
    path = table("label,split,x\na,train,0.5\n,test,1.5")
    assert len(read(path, split="train", need_labels=True)) == 1


@pytest.mark.parametrize("blank", ["", " ", '""'])
def test_rows_with_a_blank_label_are_left_out_with_a_warning(table, blank):
    path = table(f"label,x\na,0.5\n{blank},1.5\nb,2.5\n{blank},3.5")
    with pytest.warns(UserWarning, match="2 rows have no class and are left out, such as '1'"):
        found = read(path, need_labels=True)
    assert (found.labels.tolist(), found.ids.tolist()) == (["a", "b"], ["0", "2"])
    assert len(read(path)) == 4


def test_columns_are_matched_by_name_to_what_they_will_meet(table):
    train = read(table(CLEAN))
    assert_clean(
        read(table(FRAME[["z", "label", "x", "id", "y"]].assign(note="text").to_csv()), like=train)
    )
    with pytest.raises(ValueError, match="lacks the column 'z'"):
        read(table(CLEAN.replace(",z", ",w")), like=train)


def test_a_split_is_selected_in_any_spelling(table):
    path = table(FRAME.assign(Split=["Training", "test"] * 4).to_csv())
    assert read(path, split="train").ids.tolist() == IDS[::2]
    assert read(path, default_splits=["query", "test"]).ids.tolist() == IDS[1::2]
    assert_clean(read(path))
    with pytest.raises(ValueError, match="no split named 'val'; choose one of train, test"):
        read(path, split="val")


@pytest.mark.parametrize(
    "extra", [{"Patient No.": [1, 1, 2, 2, 3, 3, 4, 4]}, {"n": 977 * np.arange(8), "doors": 3}]
)
def test_numbers_that_name_things_are_no_features_in_a_file_or_a_frame(table, extra):
    frame = FRAME.assign(**extra)
    with pytest.raises(ValueError, match=f"{next(iter(extra))!r} seems to number things.*ignore="):
        read(table(frame.to_csv()))
    with pytest.raises(ValueError, match=r"seems to number things.*drop it"):
        Index.build(frame)


def test_a_frame_is_read_as_its_csv(table):
    path = table(FRAME.to_csv())
    frame = pd.read_csv(path, dtype={"label": str, "id": str}, keep_default_na=False)
    ours, theirs = Index.build(frame), Index.build(read(path))
    assert (ours.source, ours.labels.tolist()) == (theirs.source, theirs.labels.tolist())
    assert_array_equal(ours.search(frame).distances, theirs.search(read(path)).distances)


def test_an_id_never_silently_becomes_a_feature(table):
    path = table(FRAME.assign(article=[5, 81, 12, 700, 33, 41, 9, 150]).to_csv())
    with pytest.raises(ValueError, match="'article' seems to number things"):
        read(path)
    assert_clean(read(path, ignore="article"))
    assert_clean(read(path, features=["x", "[yz]"]))
    assert read(path, features="*").signatures.shape == (8, 4)
    with pytest.warns(UserWarning, match="'shop_id' is named like an id"):
        assert_clean(read(table(FRAME.assign(shop_id=3).to_csv())))


def test_a_column_of_words_is_left_out_with_a_warning(table):
    with pytest.warns(UserWarning, match="'note' holds text"):
        assert_clean(read(table(FRAME.assign(note="size 4").to_csv())))


def test_an_ambiguous_comma_takes_an_option(table):
    path = table('label,x\na,"1,234"\nb,5\n')
    with pytest.raises(ValueError, match=r"line 2, column 'x': the mark in '1,234' .* decimal=','"):
        read(path)
    assert [read(path, decimal=mark).signatures[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("label,x\na,1\nb,nan\nc,2", "line 3, column 'x': 'nan' is not a finite number"),
        ("label,x\na,1\n\nb,\nc,2", "line 4, column 'x': the value is missing"),
        ("label,x\na,1\nb,1e999", "line 3, column 'x': '1e999' is infinite"),
        ("label;x\na;0,5\nb;0.25", "line 3, column 'x': '0.25' has another decimal mark"),
        ("label;x\na;1.234\nb;987", "line 2, column 'x': the mark in '1.234' may be for"),
        ('path,label,box\n1.jpg,a,"[1, 2, 3, 4]"', "not clear how 'box' gives a box"),
        ("path,label,price\n1.jpg,a,4", "both image names and a few numbers"),
        ("id,label,x\np,a,1\n,b,2", "line 3, column 'id': the value is missing"),
        ("label,x,y\na,1,2\nb,1", "line 3: 2 cells under a header of 3"),
        ("label,x\na,1,5\nb,1,5", "line 2: 3 cells under a header of 2"),
        ("label,x,y\na,1,(2)\nb,1,(3)", r"line 2, column 'y': '\(2\)' is not a finite number"),
        ("label,x\nшлюз,1".encode("cp1251"), "line 2: not utf-8 text.*encoding="),
        ("label,x\néé,1\n".encode() + b"\xe9,2", "line 2: not utf-8 text"),
        ("kind,x\na,1", "no column named 'label' among 'kind', 'x'"),
        ("label,Label,x\na,a,1", "2 columns are named 'label'"),
        ("a,0.5,1.5\nb,2.5,3.5", "add a header row"),
        ("label,x\n", "no rows below the header"),
        ("label,v\na,[1 2]\nb,[1 2 3]", "line 3, column 'v': 3 numbers, but the first row has 2"),
        ("label,v\na,[1 2 ... 9]", "cut short"),
        ('x,label\n1,"a\n2,b\n3,c\n', "line 2: a quotation mark is never closed"),
        (b"PK\x03\x04rest", "save it as CSV"),
    ],
)
def test_a_faulty_table_is_named(table, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(table(content), need_labels=True)
