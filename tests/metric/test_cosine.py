import pytest
import torch
from pytorch_metric_learning.losses import TripletMarginLoss
from references import rays
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from mxl_torch import MXL, Cosine, evaluate, param_groups, precision_loss
from mxl_torch.psd import factor


def randomised(dtype):
    generator = torch.Generator().manual_seed(0)
    root, batch, other = (torch.randn(n, 4, dtype=dtype, generator=generator) for n in (4, 6, 6))
    distance = Cosine(4, temperature=0.25, dtype=dtype)
    distance.load_state_dict({"matrix": root.mH @ root})
    return distance, root, batch, other


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_is_the_cosine_distance_after_the_map(dtype):
    distance, root, batch, other = randomised(dtype)
    mapped = [(rows @ root.T).cdouble() for rows in (batch, other)]
    real = [torch.view_as_real(rows).flatten(1) for rows in mapped]
    expected = torch.tensor(cdist(*real, "cosine")) / 0.25
    assert_close(distance(batch, other), expected)
    assert_close(distance.pairwise_distance(batch, other), expected.diagonal())
    assert_close(distance(batch), torch.tensor(cdist(real[0], real[0], "cosine")) / 0.25)


def test_a_zero_row_is_at_a_right_angle_and_spoils_no_gradient():
    distance, _, batch, _ = randomised(torch.float64)
    batch[0] = 0
    distances = distance(batch.requires_grad_())
    distances.sum().backward()
    assert distances[0].tolist() == [4] * 6
    assert distance.matrix.grad.isfinite().all()
    assert batch.grad.isfinite().all()


def test_autocast_does_not_round_it():
    distance, _, batch, _ = randomised(torch.float32)
    with torch.autocast("cpu"):
        inside = distance(batch)
    assert torch.equal(inside, distance(batch))


@pytest.mark.parametrize("peer", [False, True])
def test_mxl_trains_it_in_a_loop_of_ones_own(peer):
    x, y = map(torch.tensor, rays())
    distance = Cosine(8, temperature=0.1, dtype=torch.float64)
    optimizer, triplets = MXL(param_groups(distance)), TripletMarginLoss(1.0, distance=distance)
    for _ in range(30):
        optimizer.zero_grad()
        (triplets(x.requires_grad_(), y) if peer else precision_loss(distance(x), y)).backward()
        optimizer.step()
    test, labels = map(torch.tensor, rays(seed=1))
    points = torch.nn.functional.normalize(test @ factor(distance.matrix.detach()).T)
    assert evaluate(points, labels)["map@r"] > 0.9


def test_the_temperature_must_be_positive():
    with pytest.raises(ValueError, match="temperature"):
        Cosine(2, temperature=0)
