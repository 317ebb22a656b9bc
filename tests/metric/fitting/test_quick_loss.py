import pytest
import torch
from torch.testing import assert_close

from mxl_torch.metric.contrasts import Contrasts, imprecision
from mxl_torch.metric.fitting.quick_loss import quick_imprecision

LABELS = {
    "uneven classes and lone rows": [0] * 9 + [1, 1, 2, 3, 3, 3, 4],
    "one class": [0] * 16,
    "no two alike": list(range(16)),
    "pairs": None,
}


@pytest.mark.parametrize("spread", [1, 300])
@pytest.mark.parametrize("kind", LABELS)
def test_the_value_and_gradient_are_autograds(kind, spread):
    generator = torch.Generator().manual_seed(0)
    distances = spread * torch.rand(16, 16, dtype=torch.float64, generator=generator)

    def outcome(function):
        own = distances.clone().requires_grad_()
        if LABELS[kind] is None:
            batch = Contrasts.from_pairs(own[:, 0], own[:, 1:])
        else:
            labels = torch.tensor(LABELS[kind])
            batch = Contrasts.from_matches(own, labels[:, None] == labels, 4)
        loss = 3 * function(batch)
        return loss, torch.autograd.grad(loss, own)[0]

    (loss, gradient), plain = outcome(quick_imprecision), outcome(imprecision)
    assert_close((loss, gradient), plain, atol=1e-12, rtol=1e-6)
    assert bool(gradient.any()) == (kind not in ("one class", "no two alike"))
