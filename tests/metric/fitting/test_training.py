import pytest
import torch
from fits import X, Y, fit, score
from references import all_triplets, blobs, mirror_by_expm
from torch.testing import assert_close


def test_the_papers_objective_and_step_rule_can_be_had_exactly():
    x, y = blobs(classes=2, per_class=4, dim=3)
    a, p, n = torch.tensor(all_triplets(y)).T
    near, far = torch.tensor(x[a] - x[p]), torch.tensor(x[a] - x[n])
    total = torch.zeros(3, 3, dtype=torch.float64)
    for step in range(1, 21):
        matrix = mirror_by_expm(total, 2.0).requires_grad_()
        excess = (near @ matrix * near).sum(1) - (far @ matrix * far).sum(1) + 0.5
        (excess.relu().mean() + 0.1 * (matrix - torch.eye(3)).square().sum()).backward()
        total -= 0.05 / step * matrix.grad
    paper = {"loss": "hinge", "margin": 0.5, "identity_weight": 0.1, "max_trace": 2.0}
    rule = {"lr": 0.05, "decay_power": 1, "adaptive": False, "steps": 20, "average": False}
    metric = fit(x, y, form="linear", holdout="none", precondition=False, **paper, **rule)
    assert_close(metric.matrix, mirror_by_expm(total, 2.0), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "loss", ["rank", "neighbour", "hinge", "logistic", torch.nn.functional.elu]
)
def test_every_loss_learns(loss, tmp_path):
    metric = fit(X, Y, loss=loss, holdout="none", steps=30)
    metric.save(tmp_path / "m")
    assert score(metric) > 0.9
