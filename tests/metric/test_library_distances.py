import copy
import inspect
import pickle

import numpy as np
import pytest
import torch
from pytorch_metric_learning import distances, losses, miners
from torch.testing import assert_close

from mxl_torch import MXL, Cosine, Mahalanobis, param_groups

REFUSED = [
    *("AngularLoss", "P2SGradLoss"),
    *("SignalToNoiseRatioContrastiveLoss", "ThresholdConsistentMarginLoss"),
]
ARGUMENTS = {"num_classes": 3, "embedding_size": 5, "descriptors_dim": 5, "l": 5, "K": 3}
OWN = {"RankedListLoss": {"margin": 0.4, "Tn": 1}, "DynamicSoftMarginLoss": {"num_bins": 400}}
NO_DISTANCE = ["VICRegLoss", "GenericPairLoss", "EmbeddingsAlreadyPackagedAsTriplets"]
OWNERS = {
    name: kind
    for module in (losses, miners)
    for name, kind in vars(module).items()
    if hasattr(kind, "get_default_distance") and "Base" not in name and name not in NO_DISTANCE
}
USABLE = sorted(OWNERS.keys() - set(REFUSED))
LABELS = torch.arange(12) // 4


def made(name, **options):
    kind = OWNERS[name]
    taken = {p for base in kind.__mro__ for p in inspect.signature(base.__init__).parameters}
    torch.manual_seed(0)
    options |= OWN.get(name, {})
    return kind(**{key: ARGUMENTS[key] for key in ARGUMENTS.keys() & taken}, **options).double()


def result(owner, rows):
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002 (some miners draw from the global generators)
    found = owner(rows) if isinstance(owner, losses.ManifoldLoss) else owner(rows, LABELS)
    if isinstance(owner, miners.HDCMiner):  # rounding orders a pair and its reverse
        return [torch.stack(pair).sort(0).values for pair in (found[:2], found[2:])]
    return found


def learned(kind):
    """A module whose matrix is a multiple of ``root.T @ root``, that root, and some rows."""
    generator = torch.Generator().manual_seed(1)
    root, rows = (torch.randn(n, 5, dtype=torch.float64, generator=generator) for n in (5, 12))
    root, distance = root / root.norm() * 5**0.5, kind(5, dtype=torch.float64)
    distance.load_state_dict({"matrix": root.T @ root / 6})
    return distance, root, rows


@pytest.mark.filterwarnings("ignore:__array_wrap__", "ignore:Using a non-tuple sequence")
@pytest.mark.parametrize("kind", [Cosine, Mahalanobis])
@pytest.mark.parametrize("name", USABLE)
def test_each_loss_and_miner_gives_what_it_gives_after_a_linear_layer(name, kind):
    distance, root, rows = learned(kind)
    ours = made(name, distance=distance)
    if ours.distance is distance:
        assert kind is Mahalanobis
        squared = distances.LpDistance(normalize_embeddings=False, power=2)
        theirs, root = made(name, distance=squared), root / 6**0.5
    else:
        theirs = made(name)
    for proxies in theirs.parameters():
        if proxies.ndim == 2:
            proxies.data = proxies.data @ root.T if proxies.shape[1] == 5 else root @ proxies.data
    found, mapped = result(ours, rows), rows @ root.T
    if name == "SphereFaceLoss":  # its logits are scaled by the plain lengths
        mapped *= (rows.norm(dim=1) / mapped.norm(dim=1))[:, None]
    assert_close(found, result(theirs, mapped), rtol=1e-5, atol=1e-6)
    if name.endswith("Loss"):
        found.backward()
        assert 0 < distance.matrix.grad.abs().max() < torch.inf


@pytest.mark.parametrize("name", REFUSED)
def test_a_loss_that_would_not_train_the_matrix_is_refused(name):
    with pytest.raises(TypeError, match=f"{name} compares the embeddings in a way of its own"):
        made(name, distance=Cosine(5))


def test_the_module_itself_keeps_its_scale_and_other_owners_keep_the_module():
    distance, _, rows = learned(Cosine)
    before = distance(rows)
    losses.MultiSimilarityLoss(distance=distance)
    assert_close(distance(rows), before)
    assert torch.nn.ModuleDict({"distance": distance})["distance"] is distance


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_loss_trains_its_matrix_and_its_proxies_through_param_groups(copied):
    loss = copied(losses.ArcFaceLoss(3, 5, distance=Cosine(5, max_trace=2.0)))
    assert sorted(loss.state_dict()) == ["W", "distance.matrix"]
    assert loss.distance.learned.matrix is loss.distance.matrix
    optimizer, rows = MXL(param_groups(loss, lr=0.1)), learned(Cosine)[2].float()
    assert [group["psd"] for group in optimizer.param_groups] == [False, True]
    before = loss(rows, LABELS)
    for _ in range(30):
        optimizer.zero_grad()
        loss(rows, LABELS).backward()
        optimizer.step()
    assert loss(rows, LABELS) < 0.7 * before
    assert 1 < loss.distance.matrix.trace() <= 2


def test_copies_rows_of_zeros_and_autocast_spoil_no_gradient():
    distance, rows = Cosine(5), learned(Cosine)[2].float()
    rows[0], rows[1] = 0, rows[2]
    with torch.autocast("cpu", torch.bfloat16):
        found = losses.ContrastiveLoss(distance=distance)(rows.bfloat16(), LABELS)
    found.backward()
    assert distance.matrix.grad.isfinite().all()
    assert_close(found.float(), losses.ContrastiveLoss()(rows, LABELS), rtol=0.1, atol=0)
