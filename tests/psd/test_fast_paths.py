"""The optimizer's ways to the mirror map in single precision, against the map in double."""

import pytest
import torch
from references import random_matrices

from mxl_torch import psd
from mxl_torch.psd import mirror, spectral

SIZE = 192
SPECTRA = {
    "flat": torch.zeros(SIZE),
    "even": torch.linspace(-1, 0, SIZE),
    "one on top": torch.eye(SIZE)[0] - 1,
    "one at the bottom": -torch.eye(SIZE)[0],
    "a cluster on top": -(torch.linspace(0, 1, SIZE) ** 6),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("span", [0.5, 5, 11, 20, 45, 200, 2e4, 2e6])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_every_path_agrees_with_double_precision(dtype, span, spectrum, monkeypatch):
    wide = torch.promote_types(dtype, torch.float64)
    basis = torch.linalg.qr(random_matrices((2, SIZE, SIZE), wide)).Q
    values = span * spectrum.double() + torch.tensor([[-3.0], [-4.0]])
    score = basis * values[:, None] @ basis.mH
    weights = values.exp() / (1 + values.exp().sum())
    expected = basis * weights[:, None] @ basis.mH
    if span <= 45 or (span == 200 and spectrum is SPECTRA["even"]):
        monkeypatch.delattr(mirror, "eigh")
    error = mirror.unit_mirror_map(score, 1, dtype) - expected
    assert error.norm() / expected.norm() < (2e-5 if span <= 20 else 2e-4)


def test_dropping_far_directions_keeps_double_precision():
    score = 3 * random_matrices((SIZE, SIZE))
    exponential = torch.linalg.matrix_exp((score + score.T) / 2)
    torch.testing.assert_close(
        psd.mirror_map(score), exponential / (1 + exponential.trace()), atol=1e-12, rtol=0
    )


@pytest.mark.parametrize("outlier", [-25, -14, -11, -8, 6, 7, 8, 9, 14, 25])
def test_a_missed_eigenvalue_stays_within_the_stated_error(outlier, monkeypatch):
    size = 385  # odd, and large enough for mirrored products
    basis = torch.linalg.qr(random_matrices((size, size), torch.complex128)).Q
    values = torch.cat([torch.linspace(-5, 5, size - 1), torch.tensor([outlier])]).double()
    monkeypatch.setattr(mirror, "spectrum_ends", lambda *_: torch.tensor([[-5.0], [5.0]]))
    expected = basis * values.exp() / (1 + values.exp().sum()) @ basis.mH
    error = mirror.unit_mirror_map(basis * values @ basis.mH, 0, torch.complex64) - expected
    assert error.norm() / expected.norm() < (2e-4 if outlier in (-25, 8) else 2e-5)


@pytest.mark.parametrize("scale", [0, 1e-30, 1e-11, 1, 1e11, 1e30])
def test_a_lone_matrix_has_the_estimated_norm_that_it_has_in_a_stack(scale):
    matrix = scale * spectral.hermitian_part(random_matrices((SIZE, SIZE), torch.float32))
    estimate, exact = spectral.spectral_norm(matrix), torch.linalg.matrix_norm(matrix.double(), 2)
    stacked = spectral.spectral_norm(torch.stack([matrix, matrix]))
    torch.testing.assert_close(estimate, stacked[0], rtol=1e-4, atol=0)
    assert 0.8 * exact <= estimate <= exact


def test_transposing_in_strips_changes_nothing():
    matrix = random_matrices((2, 1030, 1030), torch.complex64)
    assert torch.equal(spectral.plus_adjoint(matrix), matrix + matrix.mH)


@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_the_ends_of_a_spectrum_are_estimated_from_just_inside(spectrum):
    basis = torch.linalg.qr(random_matrices((SIZE, SIZE), torch.float32)).Q
    values = spectrum - spectrum.mean()
    bottom, top = spectral.spectrum_ends(basis * values @ basis.T, max(values.std().item(), 1e-3))
    assert -1e-3 < bottom.item() - values.min() < 0.07
    assert -1e-3 < values.max() - top.item() < 0.07
