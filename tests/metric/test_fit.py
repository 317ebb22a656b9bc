import numpy as np
import pytest
import torch
from references import all_triplets, blobs, mirror_by_expm
from torch.testing import assert_close

from mxl_torch import evaluate, load
from mxl_torch import fit as loud_fit
from mxl_torch.metric import preconditioning, workshop

X, Y = blobs()
TEST = blobs(seed=1)


def fit(*args, **kwargs):
    return loud_fit(*args, **kwargs, progress=False)


def score(metric, signatures=TEST[0], labels=TEST[1]):
    return evaluate(metric.transform(signatures), labels, backend="torch")["map@r"]


@pytest.fixture(scope="module")
def metric():
    return fit(X, Y)


def test_the_noise_is_learned_away(metric):
    assert evaluate(*TEST)["map@r"] < 0.5 < 0.97 < score(metric)
    assert metric.info["gain"] is True
    assert metric.info["held_out"]["learned"]["map@r"] == pytest.approx(score(metric), abs=0.03)


def test_euclidean_distance_after_transform_is_the_matrixs(metric):
    gaps = torch.tensor(X[:5] - X[5:10])
    moved = metric.transform(torch.tensor(X[:10]))
    assert_close((moved[:5] - moved[5:]).square().sum(1), (gaps @ metric.matrix * gaps).sum(1))
    assert_close(metric.transform(X[0]), moved[0].numpy())
    assert metric.transform(X.astype(np.float32)).dtype == np.float32


def test_the_seed_alone_fixes_the_metric(metric):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        again = fit(torch.tensor(X), [f"class {9 - label}" for label in Y])
    assert torch.equal(again.matrix, metric.matrix)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(fit(X, Y, seed=1).matrix, metric.matrix)


def test_a_metric_survives_saving_but_not_damage(metric, tmp_path):
    metric.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert torch.equal(loaded.matrix, metric.matrix)
    assert loaded.info == metric.info
    assert (loaded.training_overlap(X[::3]), loaded.training_overlap(TEST[0])) == (1, 0)
    whole = (tmp_path / "m").read_bytes()
    for damaged in (whole[:-9], whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]):
        (tmp_path / "m").write_bytes(damaged)
        with pytest.raises(ValueError, match="m: damaged"):
            load(tmp_path / "m")


def test_a_failed_save_leaves_the_old_file(metric, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        metric.save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("target", ["map", "nearest"])
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_give_euclidean_distance_and_say_so(target, seed, capsys):
    metric = loud_fit(X, np.random.default_rng(seed).permutation(Y), target=target)
    assert metric.info["gain"] is False
    assert torch.equal(metric.matrix, torch.eye(8, dtype=torch.float64))
    assert "No gain" in capsys.readouterr().err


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
    metric = fit(x, y, holdout="none", precondition=False, **paper, **rule)
    assert_close(metric.matrix, mirror_by_expm(total, 2.0), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "loss", ["rank", "neighbour", "hinge", "logistic", torch.nn.functional.elu]
)
def test_every_loss_learns(loss, tmp_path):
    metric = fit(X, Y, loss=loss, holdout="none", steps=15)
    metric.save(tmp_path / "m")
    assert score(metric) > 0.9


def test_rank_sets_the_outputs_length():
    metric = fit(X, Y, rank=2)
    assert metric.transform(X).shape == (120, 2)
    assert score(metric) > 0.97
    assert fit(np.c_[X[:, :2], np.ones((120, 4))], Y, rank=5, holdout="none").rank == 5


AWKWARD = {
    "constant and duplicated columns": lambda x: np.c_[x, x[:, :3], np.full(len(x), 0.1)],
    "mixed units": lambda x: x * np.logspace(-6, 6, 8),
    "far from the origin": lambda x: x + 1e9,
    "tiny": lambda x: x * 1e-60,
    "unit length": lambda x: (
        (z := np.c_[x, np.full(len(x), 30)]) / np.linalg.norm(z, axis=1)[:, None]
    ),
    "fewer rows than dimensions": lambda x: x @ np.random.default_rng(0).normal(size=(8, 3000)),
    "bytes": lambda x: (8 * x + 128).clip(0, 255).astype(np.uint8),
}


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_awkward_signatures_are_learned_as_well(change):
    assert score(fit(change(X), Y, steps=25, max_trace=16, lr=2), change(TEST[0])) > 0.95


def test_wide_signatures_are_reduced_first(monkeypatch):
    monkeypatch.setattr(preconditioning, "MAX_WIDTH", 20)
    monkeypatch.setattr(preconditioning, "_REDUCED", 10)
    lift = np.random.default_rng(0).normal(size=(8, 50))
    assert score(fit(X @ lift, Y, holdout="none"), TEST[0] @ lift) > 0.95


@pytest.mark.parametrize("kind", ["labels", "similar"])
def test_reducing_keeps_faint_directions_that_separate_the_classes(kind, monkeypatch):
    monkeypatch.setattr(preconditioning, "MAX_WIDTH", 20)
    monkeypatch.setattr(preconditioning, "_REDUCED", 10)
    monkeypatch.setattr(preconditioning, "_BETWEEN", 15)
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    x = rng.normal(size=(900, 50)) * np.repeat([0.1, 3], [38, 12])
    x[:, :3] += np.eye(3)[labels]
    given = {"labels": labels[:600], "similar": np.arange(597)[:, None] + [0, 3]}
    metric = fit(x[:600], **{kind: given[kind]}, holdout="none", standardize=False, blend=0)
    assert score(metric, x[600:], labels[600:]) > 0.9


def test_the_held_out_score_counts_what_reducing_loses():
    """Each person differs in directions of their own, so others' components cannot help."""
    rng, labels = np.random.default_rng(0), np.arange(48) // 3
    signatures = rng.normal(size=(16, 1500))[labels] + 2 * rng.normal(size=(48, 1500))
    assert fit(signatures, labels).info["gain"] is False


def test_heavy_imbalance_keeps_the_small_classes():
    x, y = blobs(per_class=1500)
    keep = (y == 0) | (np.arange(len(y)) % 150 == 0)
    assert score(fit(x[keep], y[keep], steps=25)) > 0.9


def test_ten_thousand_small_classes_are_held_out_whole():
    def people(count, rng):
        labels = np.arange(count).repeat(rng.integers(2, 6, count))
        noise = rng.normal(size=(len(labels), 16)) * np.repeat([0.1, 2], 8)
        return rng.normal(size=(count, 16))[labels] + noise, labels

    rng = np.random.default_rng(0)
    metric, strangers = fit(*people(10_000, rng), steps=25), people(300, rng)
    assert metric.info["held_out"]["kind"] == "classes"
    assert evaluate(*strangers)["map@r"] < 0.1 < 0.95 < score(metric, *strangers)


def test_whole_classes_are_held_out_on_request():
    metric = fit(*blobs(classes=8, per_class=25), holdout="classes", steps=10)
    assert metric.info["held_out"]["kind"] == "classes"


@pytest.mark.parametrize("signatures", [X[:3], np.ones((3, 2)), np.ones((60, 2))])
def test_the_least_and_the_blankest_data_give_a_finite_metric(signatures):
    metric = fit(signatures, np.arange(len(signatures)) % 2)
    assert metric.matrix.isfinite().all()
    assert not metric.info["gain"]


@pytest.mark.parametrize("kinds", [["similar"], ["similar", "dissimilar"], ["triplets"]])
@pytest.mark.parametrize("target", ["map", "nearest"])
def test_pairs_and_triplets_teach_what_labels_do(kinds, target):
    triplets = np.random.default_rng(0).permutation(all_triplets(Y))[:400]
    given = {"similar": triplets[:200, :2], "dissimilar": triplets[200:, ::2], "triplets": triplets}
    metric = fit(X, **{kind: given[kind] for kind in kinds}, target=target, steps=25)
    assert metric.info["gain"]
    assert score(metric) > 0.9


def test_a_fit_resumes_from_any_point_to_the_same_metric(metric, tmp_path, monkeypatch):
    offer, steps = workshop.Checkpoint.offer, []

    def interrupt(self, runs, force=False):
        steps.append(1)
        if len(steps) % 40 == 0 or force:
            offer(self, runs, True)
        if len(steps) % 43 == 0 and len(steps) % 40 and not force:
            raise KeyboardInterrupt

    monkeypatch.setattr(workshop.Checkpoint, "offer", interrupt)
    for attempt in range(40):  # noqa: B007
        try:
            resumed = fit(X, Y, checkpoint=tmp_path / "state")
            break
        except KeyboardInterrupt:
            pass
    assert attempt > 3
    assert torch.equal(resumed.matrix, metric.matrix)
    for changed, name in [({"seed": 1}, "seed"), ({"signatures": X + 1}, "signatures")]:
        with pytest.raises(ValueError, match=f"state: .* differs in its {name}"):
            fit(**{"signatures": X, "labels": Y} | changed, checkpoint=tmp_path / "state")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give one of"),
        ({"labels": Y, "similar": [[0, 1]]}, "give one of"),
        ({"labels": Y, "target": "best"}, "target must be one of map, nearest"),
        ({"labels": Y, "blend": 2}, "blend must be between 0 and 1"),
        ({"labels": Y, "holdout": "classes"}, "needs 8 classes"),
        ({"similar": [[0, 120]]}, r"entry 0 is \[0, 120\], but rows run from 0 to 119"),
        ({"triplets": [[0, 1, 2], [3, 3, 4]]}, "entry 1 .* repeats an item"),
        ({"similar": [[0, 1]], "dissimilar": [[1, 0]]}, "both similar and dissimilar"),
        ({"labels": Y, "distributed": True}, "init_process_group"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(X, **arguments)
