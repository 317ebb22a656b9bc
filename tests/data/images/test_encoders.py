import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from torchvision import models

from mxl_torch.data import read


@pytest.mark.parametrize(
    ("name", "pool"),
    [("shufflenet_v2_x0_5", lambda net: net.fc), ("squeezenet1_1", lambda net: net.classifier)],
)
def test_a_torchvision_model_gives_what_enters_its_classifier(photos, tmp_path, name, pool):
    network, seen = models.get_model(name, num_classes=5).eval(), []
    state = {f"module.{key}": value for key, value in network.state_dict().items()}
    torch.save({"state_dict": state}, tmp_path / "weights.pth")
    pool(network).register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0]))
    image = photos / "cat/00.png"
    with torch.no_grad():
        network(models.get_model_weights(name).DEFAULT.transforms()(Image.open(image).copy())[None])
    expected = seen[0].reshape(len(seen[0]), -1).mean(1)

    found = read(image, encoder=name, weights=tmp_path / "weights.pth", progress=False)
    assert_allclose(found.signatures[0], expected, rtol=1e-4, atol=1e-7)
    assert_array_equal(read(image, like=found, progress=False).signatures, found.signatures)
    torch.save(models.get_model(name).state_dict(), tmp_path / "weights.pth")
    with pytest.raises(ValueError, match="but must match"):
        read(image, like=found, progress=False)


def test_without_a_network_the_message_says_how_to_give_a_file(photos, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    with pytest.raises(OSError, match=r"squeezenet1_1-\w+.pth on another machine .* weights="):
        read(photos, encoder="squeezenet1_1")


def test_wrong_names_and_weights_are_named(photos, tmp_path):
    with pytest.raises(ValueError, match=r"unknown encoder 'resnet51'.*resnet50"):
        read(photos, encoder="resnet51")
    for saved, message in [
        (torch.nn.Linear(1, 1), "not a plain state dict"),
        ({"a": torch.ones(1)}, "not weights of"),
    ]:
        torch.save(saved, tmp_path / "weights.pth")
        with pytest.raises(ValueError, match=f"weights.pth: .*{message}"):
            read(photos, encoder="squeezenet1_1", weights=tmp_path / "weights.pth")


def test_a_module_runs_in_evaluation_mode_and_is_left_as_it_was(photos):
    network = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Flatten())
    found = read(photos, encoder=network, image_size=32, progress=False)
    assert_array_equal(found.signatures, read(photos, progress=False).signatures)
    assert network[0].training


def test_an_encoder_may_bring_its_own_preprocessing(photos):
    def encoder(batch):
        return batch.numpy() * 2

    encoder.preprocess = lambda image: torch.tensor(image.size)
    assert (read(photos, encoder=encoder, progress=False).signatures == 24).all()


@pytest.mark.parametrize(
    ("encoder", "message"),
    [(lambda x: x.sum(), "a row for each image"), (lambda x: x / 0 * 0, "00.png: .* NaN")],
)
def test_a_faulty_encoder_is_named(photos, encoder, message):
    with pytest.raises(ValueError, match=message):
        read(photos, encoder=encoder, image_size=4, progress=False)
