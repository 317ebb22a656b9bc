"""The default rule."""

import pytest
import torch
from references import mirror_by_expm, random_matrices
from scipy.linalg import solve_sylvester
from torch.testing import assert_close

from mxl_torch import MXL


def by_the_formulas(start, gradients, exact):
    """The rule for one dense matrix, in which the slack is a last row and column. Only the limit on
    growth comes into play. The whitened ``S`` solves ``X S + S X = W C X + X C W``.
    """

    def widened(matrix, corner):
        return matrix if exact else torch.block_diag(matrix, corner.reshape(1, 1).to(matrix))

    def function(matrix, of):
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * of(values) @ vectors.mH

    x = widened(start, 1 - start.trace())
    score, eye, before, lead = function(x, torch.log), torch.eye(len(x)), 0, 0 * x
    age, moment, spectral, local, gain, swing, size = 1, 0, 0, 0, 0, 1e-300, 0
    for number, gradient in enumerate(gradients, 1):
        ascent = widened(-(gradient + gradient.mH) / 2, torch.zeros(()))
        centred = [m - (m @ x).trace() * eye for m in (ascent, ascent - before)]
        moment = moment + (centred[1] @ centred[1] - moment) / number**0.5
        white = function(moment / moment.trace() + 1e-6 * eye, torch.rsqrt)
        step, change = (
            torch.tensor(solve_sylvester(x, x, white @ c @ x + x @ c @ white)) for c in centred
        )
        square, kept = change @ change, (1 - 1 / age) ** 4
        blocks = square[:3, :3], square[3:6, 3:6], square[6:, 6:]
        spectral = kept * spectral + max(
            ((b @ b).trace() / b.trace()).real for b in blocks if len(b)
        )
        local = kept * local + (x @ square).trace().real
        most = min(2, 1.01 + 2 / age) * size if size else 0.1 / spectral**0.5
        size = min(1 / (2 * (local * (1 + age / 25)) ** 0.5), 4 / spectral**0.5, most)
        ahead = (ascent @ lead).trace().real
        gain, swing = 0.9 * gain + ahead, 0.9 * swing + abs(ahead)
        age = max(2, (age * (number > 1) + 1) * (1 - 0.15 * max(0, gain / swing - 0.5)))
        score, before = score + size * step, ascent
        lead = function(score + size * step, lambda values: values.softmax(0)) - x
        x = x + 7 / (age + 6) * lead
    return x[:6, :6]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_blocks_follow_the_formulas_for_one_dense_matrix(dtype, exact):
    start = mirror_by_expm(random_matrices((2, 3, 3), dtype) / 3, 1.0, 1)
    start = start / (torch.block_diag(*start).trace() if exact else 1)
    gradients, matrix = random_matrices((14, 2, 3, 3), dtype, seed=1), 5 * start
    optimizer = MXL([matrix], max_trace=5, block_dims=1, exact_trace=exact)
    for matrix.grad in gradients:
        optimizer.step()
    dense = [torch.block_diag(*blocks) for blocks in (start, *gradients)]
    expected = by_the_formulas(dense[0], dense[1:], exact)
    assert_close(torch.block_diag(*matrix) / 5, expected, atol=1e-7, rtol=0)


def test_whitening_helps_on_a_noisy_badly_scaled_loss():
    wanted, scales = mirror_by_expm(random_matrices((6, 6)) / 3).float(), torch.logspace(0, -1.5, 6)

    def error(**options):
        optimizer = MXL([matrix := torch.eye(6) / 7], **options)
        for noise in 0.02 * random_matrices((100, 6, 6), seed=1).float():
            matrix.grad = (matrix - wanted + noise) * scales.outer(scales)
            optimizer.step()
        return (matrix - wanted).norm()

    assert error() < 0.6 * error(precondition=False)


@pytest.mark.parametrize("exact", [False, True])
def test_a_gradient_that_never_changes_leads_to_its_least_eigenvector(exact):
    gradient = random_matrices((5, 5)).float()
    least = torch.linalg.eigh(gradient + gradient.T).eigenvectors[:, 0]
    optimizer = MXL([matrix := torch.eye(5) / (6 - exact)], exact_trace=exact)
    for _ in range(200):
        matrix.grad = gradient
        optimizer.step()
    assert_close(matrix, least.outer(least), atol=5e-3, rtol=0)
