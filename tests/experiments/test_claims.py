"""The claims of docs/measurements/paper.md, from the experiments' code on few, small networks.

The limits are what each claim needs, with room for rounding on other machines. They are not the
page's figures, which come from 20 networks of 25 users.
"""

import pytest
import torch

from experiments.paper import asynchrony, feedback, medium_access, metric, mobility, rates, static

pytestmark = pytest.mark.slow

SMALL = {"users": 4, "seeds": 2}
SETTLED, AT_THE_END = "steps until every user is within 1%", "worst user at the end, %"


@pytest.fixture(scope="module")
def network():
    return static.run(**SMALL)[0]


@pytest.fixture(scope="module")
def timing():
    return asynchrony.run(noise=[1], **SMALL)[0]


@pytest.fixture(scope="module")
def moving():
    return mobility.run(**SMALL)[0]


@pytest.fixture(scope="module")
def rate():
    return rates.run(steps=1500, seeds=2)[0]


def assert_between(low, figure, high):
    """In every seed. A run that never settles has None, which fails the comparison."""
    assert low <= figure["min"] <= figure["max"] <= high


@pytest.mark.parametrize(("noise", "steps"), [(0, 10), (25, 15), (50, 25), (100, 50)])
def test_every_user_reaches_the_equilibrium(network, noise, steps):
    assert_between(1, network[f"noise {noise}%"][SETTLED], steps)
    assert_between(0, network[f"noise {noise}%"][AT_THE_END], 0.3)


def test_noise_slows_convergence(network):
    steps = [network[f"noise {noise}%"][SETTLED]["median"] for noise in (0, 25, 50, 100)]
    assert steps[0] < steps[1] < steps[2] < steps[3]


def test_efficiency_soon_doubles_under_full_noise(network):
    assert_between(1, network["noise 100%"]["steps until every user has doubled"], 10)


@pytest.mark.parametrize(
    ("uniform", "limit", "low", "high"), [(26, 33, 2, 3.6), (30, 33, 4, 7.8), (37, 40, 17, 36)]
)
def test_the_gain_over_uniform_power_depends_on_that_power(network, uniform, limit, low, high):
    assert_between(low, network[f"users' gain over uniform {uniform} dBm, limit {limit} dBm"], high)


def test_the_plain_step_rule_needs_a_small_constant(network):
    assert_between(90, network[f"1 / sqrt(n), noise 0%: {AT_THE_END}"], 100)
    assert_between(0, network[f"0.001 / sqrt(n), noise 0%: {AT_THE_END}"], 5)
    assert_between(0, network[f"adaptive, noise 100%: {AT_THE_END}"], 0.3)


@pytest.mark.parametrize("speed", [3, 5, 30, 130])
def test_moving_users_stay_near_the_equilibriums_payoff(moving, speed):
    assert_between(0.95, moving[f"{speed} km/h"]["MXL over equilibrium"], 1.01)
    assert_between(3, moving[f"{speed} km/h"]["MXL over uniform"], 8)
    # The right total power, spread evenly, does about as well.
    assert_between(0.97, moving[f"{speed} km/h"]["MXL over control"], 1.03)


def test_a_fast_users_channel_changes_more_between_frames():
    rows = mobility.run(users=4, steps=10, seeds=1)[1]["mobility"].rows
    gains = torch.tensor([row[5] for row in rows if row[1] == "channel"])
    slow, _, _, fast = gains.view(4, -1).diff().abs().mean(1)
    assert 0 < 3 * slow < fast


def test_an_interior_equilibrium_is_reached_at_the_theorems_rates(rate):
    assert_between(-1.2, rate["interior"]["slope of the divergence"], -0.85)
    assert_between(-0.6, rate["interior"]["slope of the distance"], -0.42)


@pytest.mark.parametrize("game", ["interior", "a simplex's vertex"])
def test_the_divergence_stays_far_under_its_bound(rate, game):
    assert_between(1e-9, rate[game]["largest divergence over its bound"], 0.03)


def test_a_vertex_is_reached_quickly_but_a_rank_one_matrix_is_not(rate):
    assert_between(-2.1, rate["a simplex's vertex"]["slope of the distance"], -1.9)
    assert_between(-0.2, rate["a rank-one matrix"]["slope of the distance"], -0.1)


def test_own_timers_and_delays_slow_play_but_do_not_stop_it(timing):
    names = ["synchronous", "own timers", "own timers, delays up to 5"]
    epochs = [timing[name]["epochs until every user is within 1%"] for name in names]
    assert 0 < epochs[0]["median"] < epochs[1]["median"] < epochs[2]["median"] / 2
    for name, settled in zip(names, epochs, strict=True):
        assert_between(1, settled, 100)
        assert_between(0, timing[name][AT_THE_END], 0.3)


def test_noise_that_defeats_best_responses_leaves_mxl_at_the_equilibrium(timing):
    assert_between(0, timing["MXL, noise 100%"][AT_THE_END], 0.3)
    assert_between(5, timing["best response, noise 100%"][AT_THE_END], 40)


def test_medium_access_ends_at_its_closed_form_equilibrium():
    """The slope 3 - 3x meets the contention 1 - (1 - x)^2 where x^2 - 5x + 3 = 0."""
    root = medium_access.equilibrium(3)
    assert root**2 - 5 * root + 3 == pytest.approx(0, abs=1e-12)
    starts = torch.tensor([[0.05, 0.5, 0.95], [0.9, 0.1, 0.2]], dtype=torch.float64)
    paths = medium_access.in_one_process(starts, 1, 400)
    assert len({path[5, 0, 0].item() for path in paths.values()}) == 3  # the feedback differs
    for path in paths.values():
        assert torch.equal(path[0], starts)
        assert (path[-1] - root).abs().max() < 1e-7


def test_a_tight_bound_gives_low_rank_at_a_cost_in_retrieval(monkeypatch):
    monkeypatch.setattr(metric, "BOUNDS", (0.1, 0.3, 1))
    monkeypatch.setattr(metric, "WEIGHTS", (0.0,))
    numbers, _ = metric.run(seeds=1)
    ranks, scores = (
        [numbers[f"weight 0, bound {bound:g}"][name]["median"] for bound in metric.BOUNDS]
        for name in ("Directions with 95% of the trace", "Test MAP@R, %")
    )
    assert ranks[0] <= 2 < ranks[1] < ranks[2] <= 9
    assert scores[0] + 5 < scores[1] < scores[2] - 5
    assert scores[2] > 2 * 100 * numbers["Euclidean"]["map@r"]


def test_every_kind_of_feedback_reaches_the_equilibrium():
    numbers, _ = feedback.run(steps=2000, seeds=2)
    for kind in feedback.KINDS:
        assert numbers[f"MIMO, {kind}"]["gap closed at the end, %"]["min"] > 95
        assert numbers[f"medium access, {kind}: distance at the end"]["max"] < 0.02
