import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mxl_torch.data import read
from mxl_torch.data.sidecars.pairs import read_id_rows

SIGNATURES, LABELS = np.arange(8.0).reshape(4, 2), ["NA", "007", "7", "red, dark"]
LINES = "\n".join(LABELS) + "\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("labels.txt", LINES.encode()),
        ("labels.txt", LINES.replace("\n", " \r\n\r\n").encode("utf-16")),
        ("labels.csv", b'Label\nNA\n007\n7\n"red, dark"\n'),
        ("labels.csv", b'Export\n\nlabel\nNA\n007\n7\n"red, dark"\n'),
        ("labels.csv", b',label\n0,NA\n1,007\n2,7\n3,"red, dark"\n'),
        ("labels.tsv", b"id\tlabel\na\tNA\nb\t007\nc\t7\nd\tred, dark\n"),
        ("labels.npy", None),
    ],
)
def test_npy_takes_its_labels_from_any_list(tmp_path, name, content):
    np.save(tmp_path / "x.npy", SIGNATURES)
    np.save(tmp_path / "labels.npy", np.array(LABELS)[:, None])
    if content:
        (tmp_path / name).write_bytes(content)
    dataset = read(tmp_path / "x.npy", labels=tmp_path / name)
    assert dataset.labels.tolist() == LABELS
    assert_array_equal(dataset.signatures, SIGNATURES)
    assert not dataset.signatures.flags.owndata


def test_npz_takes_any_layout_and_byte_order(tmp_path):
    signatures = np.asfortranarray(SIGNATURES.astype(">f2")[:, :, None, None])
    np.savez_compressed(
        tmp_path / "x", signatures=signatures, labels=np.array(LABELS, "S"), ids=range(4)
    )
    dataset = read(tmp_path / "x.npz")
    assert_array_equal(dataset.signatures, SIGNATURES)
    assert (dataset.labels.tolist(), dataset.ids.tolist()) == (LABELS, list("0123"))


def test_pickled_arrays_are_refused(tmp_path):
    np.savez(tmp_path / "x", signatures=SIGNATURES, labels=np.array(LABELS, object))
    np.save(tmp_path / "x", SIGNATURES.astype(object))
    for name in ("x.npz", "x.npy"):
        with pytest.raises(ValueError, match=f"{name}.*pickled"):
            read(tmp_path / name)


def test_a_declared_size_that_the_file_lacks_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 10**4)}
    )
    (tmp_path / "x.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("signatures.npy", header.getvalue())
    for name in ("x.npz", "x.npy"):
        with pytest.raises(ValueError, match=f"{name}.*declares shape"):
            read(tmp_path / name)


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_damage_anywhere_is_named_or_harmless(tmp_path, write):
    path = tmp_path / "x.npz"
    write(path, signatures=SIGNATURES)
    whole, errors = path.read_bytes(), []
    for place in range(len(whole)):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                assert_array_equal(read(path).signatures, SIGNATURES)
            except ValueError as error:
                errors.append(str(error))
    assert len(errors) > len(whole)
    assert all("x.npz" in error for error in errors)


@pytest.mark.parametrize(
    "content",
    [
        "007,7,NA\nNA,007,7\n",
        "\ufeffExport\n\nfirst;second;third\n007 ; 7;NA\n;;\nNA;007;7",
        ",Negative,Anchor,Positive\n0,NA,007,7\n1,7,NA,007\n",
    ],
)
def test_triplets_of_ids_become_rows(tmp_path, content):
    (tmp_path / "t.csv").write_text(content, "utf-8")
    assert read_id_rows(tmp_path / "t.csv", 3, np.array(LABELS), None).tolist() == [
        [1, 2, 0],
        [0, 1, 2],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("007,8\n7,NA", "line 1: no row has the id '8'"),
        ("a,b\n7,NA,1", "line 2: expected 2 ids"),
        ("7,7", "repeated"),
        ("a,b\nc,d\n7,NA", "line 2: no row has the id"),
        ("na,8\n7,NA", "line 1: no row has the id 'na'"),
        ("15,16\n7,NA", "line 1: no row has the id '15'"),
        ("a,b,same\n7,NA,no", "line 2: .* 'no' could be an id or say whether they match"),
        ("7,NA,007", "line 1: expected 2 ids, found 3"),
    ],
)
def test_faulty_pairs_are_named(tmp_path, content, message):
    (tmp_path / "p.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_id_rows(tmp_path / "p.csv", 2, np.array(LABELS), None)


def test_remarks_beside_pairs_are_passed_over(tmp_path):
    (tmp_path / "p.csv").write_text("left,right,Remarks\n007,7,checked\nNA,7,\n")
    (tmp_path / "p.jsonl").write_text('{"a": "007", "b": 7}\n{"a": "NA", "b": 7}')
    (tmp_path / "q.csv").write_text("Note,left,right\nchecked,007,7\n,NA,7\n")
    for name in ("p.csv", "q.csv", "p.jsonl"):
        assert read_id_rows(tmp_path / name, 2, np.array(LABELS), None).tolist() == [[1, 2], [0, 2]]
    (tmp_path / "p.csv").write_text("left,right,verdict\n007,7,wrong\n")
    with pytest.raises(ValueError, match="column 3, with cells such as 'wrong', could say"):
        read_id_rows(tmp_path / "p.csv", 2, np.array(LABELS), None)
