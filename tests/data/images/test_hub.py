"""Fetching from Hugging Face, with its client replaced."""

import shutil
from fnmatch import fnmatch

import httpx
import huggingface_hub
import pytest
from huggingface_hub import errors
from references import tiny_two_towers

from mxl_torch import Index
from mxl_torch.data import read


@pytest.mark.parametrize(
    ("kind", "said"),
    [(errors.GatedRepoError, "is gated.*log in"), (errors.RepositoryNotFoundError, "spelling")],
)
def test_a_refusal_of_the_hub_is_said_in_words(photos, monkeypatch, kind, said):
    def refuse(*_, **__):
        response = httpx.Response(401, request=httpx.Request("GET", "http://localhost"))
        raise kind("401 Client Error.", response=response)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", refuse)
    with pytest.raises(OSError, match=f"owner/model: .*{said}"):
        read(photos, encoder="owner/model")


def test_an_index_that_was_built_online_reads_words_offline(photos, tmp_path, monkeypatch):
    def download(_, allow_patterns, **__):
        for file in (tmp_path / "hub").glob("*"):
            if any(fnmatch(file.name, pattern) for pattern in allow_patterns):
                shutil.copy(file, snapshot)
        return snapshot

    tiny_two_towers(tmp_path / "hub")
    (snapshot := tmp_path / ("a" * 40)).mkdir()
    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    index = Index.build(read(photos, encoder="owner/model", progress=False))
    shutil.rmtree(tmp_path / "hub")
    assert index.search(text="a cat", k=2).ids.shape == (1, 2)
