"""The scripts whose data comes from its publishers, on small copies and with tiny encoders."""

import io
import tarfile
import urllib.error

import numpy as np
import pytest
import torch
import transformers
from PIL import Image

from mxl_torch.data import read

pytestmark = pytest.mark.slow
TINY = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
MESSAGES = b'text,category\n"saw, awl\nsaw",tools\nawl,one_tool\n'


def test_grocery_photos_are_encoded_as_the_models_processor_would(script, tmp_path):
    model = transformers.Dinov2Model(transformers.Dinov2Config(**TINY)).eval()
    model.save_pretrained(tmp_path / "model")
    noise, photos = np.random.default_rng(0).integers(256, size=(2, 6, 8, 3), dtype=np.uint8), []
    paths = "train/Fruit/Apple/Pink-Lady/a.png", "test/Fruit/Kiwi/b.png"
    for path, pixels in zip(paths, noise, strict=True):
        (tmp_path / path).parent.mkdir(parents=True)
        photos.append(Image.fromarray(pixels).resize((464, 348)))
        photos[-1].save(tmp_path / path)
        (tmp_path / f"{path.split('/')[0]}.txt").write_text(f"{path}, 2, 0\r\n")
    script("grocery.py", "--source", tmp_path, "--model", tmp_path / "model", "--output", tmp_path)

    processor = transformers.BitImageProcessor(
        size={"shortest_edge": 256},
        image_mean=[0.485, 0.456, 0.406],
        image_std=[0.229, 0.224, 0.225],
    )
    with torch.no_grad():
        expected = model(**processor(photos, return_tensors="pt")).pooler_output
    parts = [read(tmp_path / f"{part}.npz") for part in ("train", "test")]
    np.testing.assert_allclose([part.signatures[0] for part in parts], expected, atol=0.01)
    assert [part.labels.tolist() for part in parts] == [["Pink-Lady"], ["Kiwi"]]


def test_banking_is_read_from_the_publishers_archive(script, tmp_path, monkeypatch):
    (tmp_path / "vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nsaw\nawl")
    transformers.BertModel(transformers.BertConfig(vocab_size=7, **TINY)).save_pretrained(tmp_path)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for part in ("train", "test"):
            member = tarfile.TarInfo(f"repository-57ec/banking_data/{part}.csv")
            member.size = len(MESSAGES)
            archive.addfile(member, io.BytesIO(MESSAGES))
    monkeypatch.setattr("urllib.request.urlopen", lambda *_, **__: io.BytesIO(packed.getvalue()))
    script("banking.py", "--model", tmp_path, "--output", tmp_path)
    found = read(tmp_path / "test.npz")
    assert found.labels.tolist() == ["tools", "one_tool"]
    np.testing.assert_allclose(np.linalg.norm(found.signatures, axis=1), 1, rtol=1e-5)


def test_a_failed_download_and_a_wrong_folder_say_what_to_give(script, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr("urllib.request.urlopen", refuse)
    with pytest.raises(SystemExit, match=r"no route.*--source"):
        script("banking.py")
    with pytest.raises(SystemExit, match=r"has no train\.txt; give the folder named dataset"):
        script("grocery.py", "--source", tmp_path)
