import json
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from references import WORDS, tiny_tokenizer
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import StaticEmbedding

from mxl_torch import Metric, fit

pytestmark = pytest.mark.slow
TEXTS = [" ".join(words) for words in product(WORDS[2:], repeat=3)]
LABELS = [text.split()[0] for text in TEXTS]
WITHOUT_US = """
import json, sys
sys.modules["mxl_torch"] = None
from sentence_transformers import SentenceTransformer
print(json.dumps(SentenceTransformer(sys.argv[1]).encode(sys.argv[2:]).tolist()))
"""


def encoder(**options):
    weights = 3 + torch.randn(len(WORDS), 12, generator=torch.Generator().manual_seed(0))
    return SentenceTransformer(modules=[StaticEmbedding(tiny_tokenizer(), weights)], **options)


def learned(model, **options):
    return fit(model.encode(TEXTS), LABELS, holdout="none", steps=5, progress=False, **options)


@pytest.mark.parametrize("cut", [None, 8])
@pytest.mark.parametrize("form", ["linear", "cosine"])
def test_it_gives_the_points_of_transform_and_leaves_the_model_alone(form, cut):
    model = encoder(truncate_dim=cut)
    metric, before = learned(model, form=form, rank=4), model.encode(TEXTS)
    exported, points = metric.to_sentence_transformer(model), metric.transform(before)
    assert_allclose(exported.encode(TEXTS), points, atol=1e-3)
    assert np.array_equal(model.encode(TEXTS), before)
    likeness = exported.similarity(points[:1], points)[0]
    assert (likeness[np.linalg.norm(points - points[0], axis=1).argsort()].diff() < 1e-3).all()
    half = metric.to_sentence_transformer(model.half()).encode(TEXTS)
    assert np.linalg.norm(half - points, axis=1).mean() < 0.02 * points.std() * 2


def test_the_saved_model_loads_without_this_package(tmp_path):
    metric = learned(model := encoder(), form="cosine")
    model.save(str(tmp_path / "plain"))
    metric.to_sentence_transformer(tmp_path / "plain").save(str(tmp_path / "ours"))
    command = [sys.executable, "-c", WITHOUT_US, tmp_path / "ours", *TEXTS[:9]]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert_allclose(found, metric.transform(model.encode(TEXTS[:9])), atol=1e-3)


def test_what_it_refuses():
    model = encoder()
    with pytest.raises(ValueError, match=r'no standard module for a hybrid.*form="cosine"'):
        learned(model, form="hybrid").to_sentence_transformer(model)
    with pytest.raises(ValueError, match="gives 12 dimensions, but the metric is for 3"):
        Metric(torch.zeros(3).double(), None).to_sentence_transformer(model)
    with pytest.warns(UserWarning, match="too large for half precision"):
        Metric(torch.zeros(12).double(), 1e6 * torch.eye(12).double()).to_sentence_transformer(
            model
        )
