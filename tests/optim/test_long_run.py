import pytest
import torch
from references import mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch import MXL


@pytest.mark.slow
def test_single_precision_follows_double_for_100000_steps():
    """Two directions compete while a third is pushed out, so the score grows without limit."""
    steps, basis = 100_000, torch.linalg.qr(random_matrices((3, 3))).Q
    drift = basis * torch.tensor([-1.0, -1.0, 1.0]) @ basis.T
    gradients = (drift + 0.05 * random_matrices((steps, 3, 3), seed=1)).float()
    matrix = (torch.eye(3) / 4).requires_grad_()
    optimizer = MXL([matrix], adaptive=False)
    for gradient in gradients:
        matrix.grad = gradient
        optimizer.step()

    rates = 2 / torch.arange(1, steps + 1, dtype=torch.float64).sqrt()
    score = -torch.einsum("n,nij->ij", rates, gradients.double())
    top = torch.linalg.eigvalsh((score + score.T) / 2)[-1]
    assert top > 1000
    expected = mirror_by_expm(score - (top - 50) * torch.eye(3, dtype=torch.float64))
    assert torch.linalg.eigvalsh(expected)[1] > 0.05
    assert_close(matrix.detach().double(), expected, atol=1e-4, rtol=0)
