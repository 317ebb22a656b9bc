"""The scripts in datasets/, run on small trees with the archives' layouts."""

import gzip

import numpy as np
import pytest
from PIL import Image

from mxl_torch.data import read

HEADER = "image_id class_id super_class_id path\n"
TREES = {
    "cub": (
        {
            "images.txt": "1 100.Pelican/a.jpg\n2 101.Pewee/b.jpg\n",
            "image_class_labels.txt": "2 101\n1 100\n",
            "train_test_split.txt": "1 0\n2 1\n",
        },
        [("images/100.Pelican/a.jpg", "100", "train"), ("images/101.Pewee/b.jpg", "101", "test")],
    ),
    "sop": (
        {
            "Ebay_train.txt": HEADER + "1 7 1 mug_final/a.JPG\n",
            "Ebay_test.txt": HEADER + "2 8 1 mug_final/b.JPG\n",
        },
        [("mug_final/a.JPG", "7", "train"), ("mug_final/b.JPG", "8", "test")],
    ),
    "inshop": (
        {
            "Eval/list_eval_partition.txt": "2\r\nimage_name item_id evaluation_status\r\n"
            "img/MEN/a.jpg      id_007 query\r\nimg/MEN/b.jpg      id_007 gallery\r\n"
        },
        [("Img/img/MEN/a.jpg", "id_007", "query"), ("Img/img/MEN/b.jpg", "id_007", "gallery")],
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_a_manifest_has_the_retrieval_split(script, tmp_path, name):
    indexes, expected = TREES[name]
    for path in [*indexes, *(row[0] for row in expected)]:
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        if path in indexes:
            (tmp_path / path).write_text(indexes[path])
        else:
            Image.new("RGB", (4, 4)).save(tmp_path / path)
    script("manifest.py", name, tmp_path)
    found = read(tmp_path / "manifest.csv", progress=False)
    assert list(zip(found.ids, found.labels, found.splits, strict=True)) == expected


def test_fashion_is_read_from_idx_files(script, tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(2, 784), dtype=np.uint8)
    for part in ("train", "t10k"):
        (tmp_path / f"{part}-images-idx3-ubyte.gz").write_bytes(
            gzip.compress(bytes(16) + pixels.tobytes())
        )
        (tmp_path / f"{part}-labels-idx1-ubyte.gz").write_bytes(
            gzip.compress(bytes(8) + b"\x01\x09")
        )
    script("fashion.py", "--form", "pixels", "--source", tmp_path, "--output", tmp_path)
    found = read(tmp_path / "test.npz")
    np.testing.assert_allclose(found.signatures, pixels / 255, rtol=1e-6)
    assert found.labels.tolist() == ["Trouser", "Ankle boot"]


def test_wine_has_its_known_euclidean_scores(script, tmp_path, mxl):
    script("wine.py", "--output", tmp_path)
    lines = mxl("eval test.npz -k 1").stdout.splitlines()
    [euclidean] = (line.split() for line in lines if line.startswith("Euclidean  "))
    assert (euclidean[1], euclidean[3]) == ("76.9", "49.4")
