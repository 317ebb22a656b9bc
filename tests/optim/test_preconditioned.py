import pytest
import torch
from references import assert_feasible, mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch import MXL
from mxl_torch.optim.rules import preconditioned


def by_the_formulas(start, gradients, exact):
    """The rule for one dense matrix, in which the slack is a last row and column."""

    def widened(matrix, corner):
        return matrix if exact else torch.block_diag(matrix, corner.reshape(1, 1).to(matrix))

    def function(matrix, of):
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * of(values) @ vectors.mH

    score = function(widened(start, 1 - start.trace()), torch.log)
    eye, moment, drift = torch.eye(len(score)), 0, 0
    gains, walk = torch.zeros(2, len(score), dtype=torch.float64)
    for number, gradient in enumerate(gradients, 1):
        a, (y, u) = number**-0.5, torch.linalg.eigh(score)
        x, ascent = y.exp(), widened(-(gradient + gradient.mH) / 2, torch.zeros(()))
        centred = ascent - (ascent @ function(score, torch.exp)).trace() * eye
        moment = moment + a * (centred @ centred - moment)
        white = u.mH @ function(moment + 1e-6 * moment.trace() * eye, torch.rsqrt) @ centred @ u
        step = (white * x + x[:, None] * white.mH) / (x[:, None] + x)
        step = 0.5 * step * ((gains[:, None] + gains) / 2).exp()
        new = function(score + u @ step @ u.mH, lambda v: v.log_softmax(0).clamp_min(-20))
        change, score, v = new - score, new, torch.linalg.eigh(new).eigenvectors
        drift, shares = drift + a * (change - drift), (u.mH @ v).abs().square()
        walk = (1 - a) ** 2 * walk @ shares + a**2 * (change @ v).abs().square().sum(0)
        gains = (gains @ shares + 0.4 * a * ((drift @ v).abs().square().sum(0) / walk - 1)).clamp(
            -12, 0
        )
    return function(score, lambda v: v.softmax(0))[: len(start), : len(start)]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_blocks_follow_the_formulas_for_one_dense_matrix(dtype, exact):
    start = mirror_by_expm(random_matrices((2, 3, 3), dtype) / 3, 1.0, 1)
    start = start / (torch.block_diag(*start).trace() if exact else 1)
    gradients, matrix = random_matrices((14, 2, 3, 3), dtype, seed=1), 5 * start
    optimizer = MXL([matrix], precondition=True, max_trace=5, block_dims=1, exact_trace=exact)
    for matrix.grad in gradients:
        optimizer.step()
    dense = [torch.block_diag(*blocks) for blocks in (start, *gradients)]
    assert_close(
        torch.block_diag(*matrix) / 5,
        by_the_formulas(dense[0], dense[1:], exact),
        atol=1e-6,
        rtol=0,
    )


def descent(steps, change=lambda step, gradient: gradient, noise=0.02, **options):
    """How far it ends from the optimum of a noisy, badly scaled quadratic."""
    wanted, scales = mirror_by_expm(random_matrices((6, 6)) / 3).float(), torch.logspace(0, -1.5, 6)
    matrix, errors = torch.eye(6) / 7, noise * random_matrices((steps, 6, 6), seed=1).float()
    optimizer = MXL([matrix], **options)
    for step, error in enumerate(errors):
        matrix.grad = change(step, (matrix - wanted + error) * scales.outer(scales))
        optimizer.step()
    assert_feasible(matrix)
    return (matrix - wanted).norm().item()


def test_it_beats_one_step_for_all_on_a_noisy_badly_scaled_loss():
    assert descent(100, precondition=True) < 0.6 * descent(100, precondition=False)


def test_old_axes_cost_little(monkeypatch):
    lazy = descent(300, precondition=True)
    monkeypatch.setattr(preconditioned, "_REFRESHING", 1)
    assert lazy < 1.5 * descent(300, precondition=True)


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_the_scale_of_the_loss_does_not_matter(scale):
    scaled = descent(20, lambda _, gradient: scale * gradient, precondition=True)
    assert scaled == pytest.approx(descent(20, precondition=True), rel=1e-3)


@pytest.mark.parametrize("precondition", [None, True])
def test_parameters_of_different_ages_step_as_they_would_alone(precondition):
    gradients, together = random_matrices((24, 3, 3)), [torch.eye(3).double() / 4 for _ in "ab"]
    optimizer = MXL(together, precondition=precondition)
    for step, gradient in enumerate(gradients):
        together[0].grad, together[1].grad = gradient, gradient if step > 2 else None
        optimizer.step()
    for found, first in zip(together, (0, 3), strict=True):
        alone = MXL([matrix := torch.eye(3).double() / 4], precondition=precondition)
        for matrix.grad in gradients[first:]:
            alone.step()
        assert_close(found, matrix)


@pytest.mark.parametrize("option", [{"optimistic": True}, {"decay_power": 0}, {"adaptive": False}])
def test_it_takes_no_other_rules_options(option):
    with pytest.raises(ValueError, match="sizes its own steps"):
        MXL([torch.eye(2) / 3], precondition=True, **option)


@pytest.mark.slow
def test_single_precision_keeps_its_bases_orthonormal():
    optimizer = MXL([matrix := torch.eye(8) / 9], precondition=True)
    for matrix.grad in random_matrices((1600, 8, 8)).float():
        optimizer.step()
    assert_feasible(matrix)
    for basis in map(optimizer.state[matrix].get, ("basis", "axes")):
        assert_close(basis.T @ basis, torch.eye(8), atol=5e-6, rtol=0)


def test_a_subnormal_complex_gradient_moves_it_as_a_real_one_does():
    ends = []
    for dtype in (torch.float32, torch.complex64):
        matrix = torch.nn.Parameter(torch.eye(3, dtype=dtype) / 4)
        optimizer = MXL([matrix], precondition=True)
        for size in (1, 1e-40, 1):
            matrix.grad = torch.diag(torch.tensor([size, 0.0, -size])).to(dtype)
            optimizer.step()
        ends.append(matrix.detach().real)
    torch.testing.assert_close(*ends, atol=1e-4, rtol=0)
