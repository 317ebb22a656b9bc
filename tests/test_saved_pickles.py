"""Objects pickled by earlier releases load whole. Add a folder for a new version; change none.

expected.npz holds the inputs, and what the release that wrote the pickles computed from them.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from mxl_torch import Index, evaluate, load

SAVED = Path(__file__).parent / "saved" / "pickles-1"
EXPECTED = dict(np.load(SAVED / "expected.npz"))
X = EXPECTED["signatures"]
LEARNERS = sorted(path.stem for path in SAVED.glob("learner*.pickle"))


def unpickled(name):
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes())


def test_metric():
    metric = unpickled("metric")
    assert_allclose(metric.transform(X[:6]), EXPECTED["metric"], atol=1e-10)
    assert (metric.info["gain"], metric.source) == (True, {"columns": list("abcd")})
    assert metric.training_overlap(X) == 1


def test_index():
    assert_array_equal(unpickled("index").search(X[0], 3).rows, EXPECTED["index"])


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_transforms_and_goes_on_as_its_release_did(name):
    """A few more rows continue the saved run, and many more start the search again."""
    learner, wide = unpickled(name), "wide" in name
    lift = EXPECTED["widening"] if wide else np.eye(4)
    if name != "learner-unfitted":
        assert_allclose(learner.transform(X[:6] @ lift), EXPECTED[name], atol=1e-10)
    step = 3 if wide else 1
    learner.partial_fit(EXPECTED["few"][::step] @ lift, EXPECTED["few_labels"][::step])
    if name not in ("learner-unfitted", "learner-of-one-class"):
        # The sign of an output varies by machine, so distances are compared.
        found, expected = learner.transform(X[:6] @ lift), EXPECTED[f"{name} after a few"]
        assert_allclose(pdist(found), pdist(expected), rtol=0.01)
    learner = pickle.loads(pickle.dumps(learner))
    many = EXPECTED["many"] @ lift, EXPECTED["many_labels"]
    assert learner.partial_fit(*many).metric_.form == "linear"
    assert learner.metric_.info["rows"] > len(many[0])
    assert learner.score(*many) >= evaluate(*many)["map@r"] - 1e-6


@pytest.mark.parametrize(
    ("version", "form"), [(2, "linear"), (2, "cosine"), (2, "kernel"), (4, "hybrid"), (6, "hybrid")]
)
def test_versioned_pickles(version, form):
    folder = SAVED.with_name(f"pickles-{version}")
    expected = dict(np.load(folder / "expected.npz"))
    metric, index, learner = pickle.loads((folder / f"{form}.pickle").read_bytes())
    assert_allclose(metric.transform(X[:6]), expected[form], atol=1e-6)
    assert_allclose(learner.transform(X[:6]), expected[form], atol=1e-6)
    assert index.search(X[3], 1).rows.item() == 3
    learner.partial_fit(EXPECTED["few"][::3], EXPECTED["few_labels"][::3])
    # The older hybrid goes on with evidence that keeps no rows, and is only like the one before.
    found, tolerance = pdist(learner.transform(X[:6])), 0.1 if version == 4 else 0.01
    assert_allclose(found, expected[f"{form} after a few"], atol=tolerance)


@pytest.mark.parametrize("name", ["metric", "index", "learner", "learner-of-wide-rows"])
def test_a_pickle_names_public_classes_alone(name):
    named = set()

    class Watched(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("mxl_torch"):
                named.add(name)
            return super().find_class(module, name)

    Watched(io.BytesIO(pickle.dumps(unpickled(name)))).load()
    assert named in ({"Metric"}, {"Index"}, {"Metric", "MetricLearner"})


@pytest.mark.parametrize("name", ["metric", "index", "learner"])
def test_a_newer_pickle_is_refused(name, monkeypatch):
    thing = unpickled(name)
    module = "mxl_torch.retrieval.contents" if name == "index" else type(thing).__module__
    with monkeypatch.context() as patch:
        patch.setattr(f"{module}.PICKLE_VERSION", 99)
        saved = pickle.dumps(thing)
    with pytest.raises(ValueError, match=r"pickled in version 99.*upgrade"):
        pickle.loads(saved)


def test_an_approximate_index_can_be_pickled():
    index = pickle.loads(pickle.dumps(Index.build(X, unpickled("metric"), factory="HNSW8")))
    assert_array_equal(index.search(X[0], 3).rows, EXPECTED["index"])


def test_third_version_index():
    index = pickle.loads((SAVED.with_name("pickles-3") / "index.pickle").read_bytes())
    assert index.search([[0, 0], [0, 2]], 1).ids.tolist() == [["1"], ["3"]]


def test_a_dataset_of_lazy_rows_loads():
    """It was read from two parts, of packed bits."""
    dataset = pickle.loads((Path(__file__).parent / "saved/pickles-3/dataset.pickle").read_bytes())
    expected = np.unpackbits(np.arange(8, dtype=np.uint8).reshape(4, 2), axis=1)
    assert np.asarray(dataset.take(np.arange(4) > 0).signatures).tolist() == expected[1:].tolist()


def test_a_metrics_module_loads():
    module = pickle.loads((SAVED.with_name("pickles-5") / "module.pickle").read_bytes())
    metric = load(SAVED.with_name("4") / "hybrid-metric.safetensors")
    assert_allclose(module(torch.eye(3)), metric.transform(np.eye(3)), atol=1e-4)
