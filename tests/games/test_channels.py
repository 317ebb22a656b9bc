import math

import pytest
import scipy.special
import scipy.stats
import torch
from torch.testing import assert_close

from mxl_torch.games import CellularNetwork, Fading, hata_path_loss


def fading(profile, doppler=0.0):
    return Fading([20_000], profile, doppler, torch.Generator().manual_seed(0))


def test_path_loss_is_the_cost_231_formula_term_by_term():
    """For a medium city, with f in MHz, the heights hb and hm in m, d in km, and logs to base 10:

    L = 46.3 + 33.9 log f - 13.82 log hb - a(hm) + (44.9 - 6.55 log hb) log d
    a(hm) = (1.1 log f - 0.7) hm - (1.56 log f - 0.8)

    The defaults are f = 2500, hb = 32 and hm = 1.5, so log f = 3.39794 and log hb = 1.50515.
    """
    frequency = 115.1902  # 33.9 * 3.39794
    base = 20.8012  # 13.82 * 1.50515
    mobile = 4.5566 - 4.5008  # (3.73773 - 0.7) * 1.5 - (5.30079 - 0.8)
    per_decade = 44.9 - 9.8587  # 44.9 - 6.55 * 1.50515
    at_1_km = 46.3 + frequency - base - mobile  # 140.6332, since log d = 0
    found = hata_path_loss(torch.tensor([100, 1000, 10_000])).tolist()
    assert found == pytest.approx([at_1_km - per_decade, at_1_km, at_1_km + per_decade], abs=2e-4)
    # Each further metre of the mobile's height takes off 1.1 log f - 0.7.
    higher = hata_path_loss(1000, mobile_height=2.5).item()
    assert higher == pytest.approx(at_1_km - 3.0377, abs=2e-4)


def test_path_loss_and_noise_match_published_values():
    assert hata_path_loss(2000, 2114e6, 30, 1).item() == pytest.approx(150.64, abs=0.005)  # ns-3's
    assert 10 * math.log10(CellularNetwork().noise_power) + 30 == pytest.approx(-126.586, abs=5e-4)


@pytest.mark.parametrize(("profile", "spread"), [("EPA", 43.13), ("EVA", 356.65), ("ETU", 990.94)])
def test_taps_have_the_standards_powers_and_rayleighs_law(profile, spread):
    channel = fading(profile)
    mean = channel.powers @ channel.delays
    assert 1e9 * (channel.powers @ (channel.delays - mean) ** 2).sqrt() == pytest.approx(
        spread, abs=0.005
    )
    assert_close(channel.taps(0).abs().square().mean(0), channel.powers, rtol=0.03, atol=0)
    response = channel.response(0, torch.tensor([1e5], dtype=torch.float64))[:, 0]
    assert scipy.stats.kstest(response.abs() ** 2, "expon").statistic < 0.015


@pytest.mark.parametrize("lag", [0.001, 0.005, 0.012, 0.03])
def test_the_autocorrelation_is_bessels(lag):
    channel = fading("EVA", doppler=70)
    found = (channel.taps(1).conj() * channel.taps(1 + lag)).sum(1).mean()
    assert abs(found - scipy.special.j0(2 * math.pi * 70 * lag)) < 0.015


@pytest.mark.parametrize(
    ("speed", "correlation"), [(0, 1), (3, 0.988), (5, 0.967), (30, 0.120), (130, -0.187)]
)
def test_the_network_has_the_right_power_and_frame_correlation(speed, correlation):
    network = CellularNetwork(speed=speed, profile="EVA")
    now, later = (
        network.channels(t)
        * 10 ** (hata_path_loss(network.distances(t)) / 20)[..., None, None, None]
        for t in (0, 0.005)
    )
    assert now.shape == (25, 25, 8, 8, 4)
    assert now.abs().square().mean().item() == pytest.approx(1, abs=0.02)
    assert (now.conj() * later).mean().real.item() == pytest.approx(correlation, abs=0.02)


def test_users_start_in_their_own_cells_and_a_batch_is_its_seeds():
    batch = CellularNetwork([4, 7], side=3)
    assert torch.equal(batch.distances().argmin(1), torch.arange(9).expand(2, 9))
    assert torch.equal(batch.channels()[1], CellularNetwork(7, side=3).channels())


def test_a_channel_changes_as_fast_after_a_week():
    channels, step = fading("EPA", 100.0), 1e-3
    now, later = (channels.taps(7 * 86_400 + time)[:, 0] for time in (0, step))
    correlation = (now * later.conj()).real.mean() / now.abs().square().mean()
    jakes = torch.special.bessel_j0(torch.tensor(2 * math.pi * 100 * step))
    assert correlation.item() == pytest.approx(jakes.item(), abs=0.01)
