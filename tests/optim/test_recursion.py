"""The update rule, against the paper's formulas and closed-form optima."""

import pytest
import torch
from references import assert_feasible, mirror_by_expm, random_matrices, widen
from torch.testing import assert_close

from mxl_torch import MXL

LAYOUTS = [((5, 5), 0), ((3, 4, 4), 0), ((2, 3, 4, 4), 1), ((1, 1), 0), ((6, 1, 1), 1)]
layouts = pytest.mark.parametrize(("shape", "block_dims"), LAYOUTS)


@layouts
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("power", "momentum", "decay"), [(0.5, 0, 0), (1, 0, 0), (0, 0, 0), (0.7, 0.8, 0.3)]
)
def test_the_plain_rule_is_the_papers_recursion(shape, block_dims, dtype, power, momentum, decay):
    score, average = random_matrices(shape, dtype), 0
    expected = mirror_by_expm(score, 3.0, block_dims)
    matrix = expected.clone().requires_grad_()
    options = {"decay_power": power, "momentum": momentum, "weight_decay": decay}
    optimizer = MXL([matrix], 0.4, max_trace=3, adaptive=False, block_dims=block_dims, **options)
    for n in range(1, 31):
        noise = random_matrices(shape, dtype, seed=n)
        matrix.grad = matrix.detach() + noise
        optimizer.step()
        average = momentum * average + (1 - momentum) * (expected + noise + decay * expected)
        score = score - 0.4 / n**power * average
        expected = mirror_by_expm(score, 3.0, block_dims)
        assert_close(matrix.detach(), expected, atol=1e-9, rtol=0)


def test_the_adaptive_rule_divides_by_each_bounds_rms_norm():
    score, squares = torch.zeros(2, 3, 4, 4, dtype=torch.complex128), 0
    matrix = mirror_by_expm(score, block_dims=1).requires_grad_()
    optimizer = MXL([matrix], adaptive=True, block_dims=1)
    for n in range(1, 11):
        column = random_matrices((2, 3, 4, 1), torch.complex128, n)
        column[1] *= 100
        matrix.grad = (-1) ** n * column @ column.mH  # rank one, so the norm estimate is exact
        optimizer.step()
        squares = squares + torch.linalg.matrix_norm(matrix.grad, 2).amax(1) ** 2
        score = score - 2 / n**0.5 * matrix.grad / (squares / n).sqrt().view(2, 1, 1, 1)
    assert_close(matrix.detach(), mirror_by_expm(score, block_dims=1), atol=1e-9, rtol=0)


@layouts
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_scores_of_ten_thousand_leave_it_strictly_feasible(shape, block_dims, dtype):
    for seed in range(5):
        matrix = mirror_by_expm(torch.zeros(shape), 7.0, block_dims).to(dtype).requires_grad_()
        options = {"max_trace": 7, "block_dims": block_dims}
        optimizer = MXL([matrix], 1e4, adaptive=False, decay_power=0, **options)
        noise, identity = random_matrices(shape, dtype, seed), torch.eye(shape[-1]).expand(shape)
        for gradient in (identity, -2 * identity, identity + noise, -2 * noise):
            matrix.grad = gradient.to(dtype)
            optimizer.step()
            assert_feasible(matrix, 7.0, block_dims)
            assert torch.linalg.eigvalsh(widen(matrix)).min() > 0


def nearest_feasible(scale, **options):
    """Project a matrix with eigenvalues 0.9, 0.5 and -0.3; the answer has 0.7, 0.3 and 0."""
    basis = torch.linalg.qr(random_matrices((3, 3), torch.complex64)).Q
    wanted = basis * torch.tensor([0.9, 0.5, -0.3]) @ basis.mH
    matrix = (torch.eye(3, dtype=torch.complex64) / 4).requires_grad_()
    optimizer = MXL([matrix], **options)
    for _ in range(100):
        optimizer.zero_grad()
        (scale * (matrix - wanted).abs().square().sum()).backward()
        optimizer.step()
    return matrix.detach(), basis * torch.tensor([0.7, 0.3, 0.0]) @ basis.mH


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_defaults_converge_at_any_loss_scale(scale):
    assert_close(*nearest_feasible(scale), atol=1e-3, rtol=0)


def test_maximize_flips_the_sign():
    assert torch.equal(nearest_feasible(-1.0, maximize=True)[0], nearest_feasible(1.0)[0])


def test_separate_parameters_move_as_they_would_alone():
    def run(groups):
        matrices = [(torch.eye(3).double() / 4).requires_grad_() for _ in range(3)]
        optimizers = [MXL([matrices[i] for i in group]) for group in groups]
        for n in range(12):
            for i, matrix in enumerate(matrices):
                matrix.grad = None if n % (i + 1) else 10**i * random_matrices((3, 3), seed=n + i)
            for optimizer in optimizers:
                optimizer.step()
        return matrices

    assert_close(run([[0, 1, 2]]), run([[0], [1], [2]]))
