import pytest
import torch
from references import mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch import MXL


@pytest.mark.slow
def test_single_precision_follows_double_at_the_end_of_100000_steps():
    """Two directions compete while a third is pushed out, so the score grows without limit. The
    last steps, which rounding would swallow first, are taken, and the others are summed.
    """
    steps, taken, basis = 100_000, 2000, torch.linalg.qr(random_matrices((3, 3))).Q
    drift = basis * torch.tensor([-1.0, -1.0, 1.0]) @ basis.T
    gradients = (drift + 0.05 * random_matrices((steps, 3, 3), seed=1)).float()
    rates = 2 / torch.arange(1, steps + 1, dtype=torch.float64).sqrt()
    scores = -(rates[:, None, None] * (gradients.double() + gradients.mT) / 2).cumsum(0)

    optimizer = MXL([matrix := torch.eye(3) / 4], adaptive=False)
    matrix.grad = gradients[0]
    optimizer.step()
    optimizer.state[matrix]["score"].copy_(scores[-taken - 1])
    optimizer.state[matrix]["step"] = steps - taken
    for matrix.grad in gradients[-taken:]:
        optimizer.step()

    top = torch.linalg.eigvalsh(scores[-1])[-1]
    assert top > 1000
    expected = mirror_by_expm(scores[-1] - (top - 50) * torch.eye(3, dtype=torch.float64))
    assert torch.linalg.eigvalsh(expected)[1] > 0.05
    assert_close(matrix.double(), expected, atol=1e-4, rtol=0)
