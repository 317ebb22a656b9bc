import copy
import pickle

import numpy as np
import pytest
import torch
from pytorch_metric_learning.losses import ArcFaceLoss
from references import products, random_matrices
from scipy.spatial.distance import pdist, squareform
from torch import nn

from mxl_torch import Cosine, Index, Mahalanobis, Metric, load
from mxl_torch.data import read


def trained(kind, dim, dtype=torch.float64):
    distance, root = kind(dim, dtype=dtype), random_matrices((dim, dim), dtype)[:-1]
    distance.load_state_dict({"matrix": root.mH @ root / root.norm() ** 2})  # which is singular
    return distance


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize(("kind", "factor"), [(Mahalanobis, 1), (Cosine, 2 * 0.05)])
def test_its_points_have_the_modules_distances(kind, factor, with_data, dtype, tmp_path):
    (x, y), distance = products(), trained(kind, 24, dtype)
    Metric.from_module(distance, (x, y) if with_data else None).save(tmp_path / "metric")
    expected = factor * distance(torch.tensor(x[:30])).detach()
    distance.reset_parameters()
    found = squareform(pdist(load(tmp_path / "metric").transform(x[:30]), "sqeuclidean"))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_the_distance_that_a_library_loss_holds_serves_too():
    held = ArcFaceLoss(3, 4, distance=trained(Cosine, 4)).distance
    x = random_matrices((5, 4))
    points = Metric.from_module(held).transform(x)
    torch.testing.assert_close(points @ points.T, held(x))


@pytest.mark.parametrize("kind", [Mahalanobis, Cosine])
def test_labelled_data_calibrates_the_thresholds_and_the_chances(kind):
    distance = kind(24)
    distance.matrix.data[20:] = 0  # as training would remove the loud features
    (x, y), (fresh, labels) = (products(range(40), seed=seed) for seed in (1, 2))
    metric = Metric.from_module(distance, (x, y))
    apart = pdist(metric.transform(fresh))[pdist(labels[:, None]) > 0]
    assert (apart <= metric.threshold(0.01)).mean() == pytest.approx(0.01, rel=0.5)
    answers = Index.build(x[y < 32], metric, labels=y[y < 32]).identify(fresh)
    right = answers.candidates[:, 0] == labels.astype(str)
    assert answers.chances[:, 0].mean() == pytest.approx(right.mean(), abs=0.08)
    with pytest.raises(ValueError, match="give from_module labelled data"):
        Metric.from_module(distance, x).threshold(0.01)


def test_what_does_not_fit_is_refused():
    with pytest.raises(TypeError, match="Mahalanobis or a Cosine module, got Linear"):
        Metric.from_module(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="24 dimensions, but the module is for 4"):
        Metric.from_module(Cosine(4), products())
    with pytest.raises(ValueError, match="too few labelled rows"):
        Metric.from_module(Cosine(4), (np.eye(4), [0, 0, 1, 1]))


@pytest.fixture
def own(photos):
    """The user's network, an index that was made with it, and one of its photos."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(3, 2, 4, 4), nn.Tanh(), nn.Flatten())
    data = read(photos, encoder=network, image_size=12)
    return network, Index.build(data, Metric.from_module(Cosine(18), data)), photos / "dog/03.png"


def test_an_index_takes_photos_with_the_network_that_made_its_signatures(own, photos):
    network, index, photo = own
    for one in (index, copy.deepcopy(index)):
        assert one.search(photo, k=1).ids[0, 0] == "dog/03.png"
    assert index.search(photos, k=1).distances.max() < 1e-3
    assert network.training


def test_a_stored_index_takes_photos_once_it_is_given_the_same_network(own, tmp_path):
    network, index, photo = own
    index.save(path := tmp_path / "index")
    for bare in (Index.load(path), pickle.loads(pickle.dumps(index))):
        with pytest.raises(ValueError, match=r"Index.load\(path, encoder=...\)"):
            bare.search(photo)
    loaded = Index.load(path, encoder=copy.deepcopy(network))
    loaded.add(photo, ids="again", labels="dog")
    assert {*loaded.search(photo, k=2).ids[0]} == {"dog/03.png", "again"}
    with pytest.raises(ValueError, match="weights or preprocessing were different"):
        Index.load(path, encoder=nn.Sequential(nn.Conv2d(3, 2, 4, 4), nn.Flatten()))
    Index.build(np.eye(3)).save(path)
    with pytest.raises(ValueError, match="records no encoder of your own"):
        Index.load(path, encoder=network)


def test_a_network_that_was_trained_further_is_refused(own):
    network, index, photo = own
    index.search(photo)
    network[0].weight.data += 0.01
    with pytest.raises(ValueError, match="weights or preprocessing were different"):
        index.search(photo)


def test_a_stored_metric_and_photos_read_with_the_network_make_such_an_index(own, photos, tmp_path):
    network, _, photo = own
    data = read(photos, encoder=network, image_size=12)
    Metric.from_module(Mahalanobis(18), data).save(tmp_path / "metric")
    assert Index.build(data, load(tmp_path / "metric")).search(photo).ids[0, 0] == "dog/03.png"
