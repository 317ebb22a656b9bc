"""Each library's model gives what that library gives, with its own preprocessing."""

import argparse
import collections
import copy
import functools
import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
import safetensors.torch
import timm
import torch
import transformers
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from torch import nn
from torchvision import models

from mxl_torch import Index
from mxl_torch.data import read
from mxl_torch.data.images.encoders import make_encoder

SMALL = "shufflenet_v2_x0_5"
PICTURE = Image.fromarray(np.random.default_rng(0).integers(256, size=(40, 60, 3), dtype=np.uint8))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PICTURE.save("a.png")
    torch.manual_seed(0)


def encoded(encoder=None, **options):
    return read("a.png", encoder=encoder, progress=False, **options)


def assert_gives(found, expected):
    """It has the expected signature, and so has a query that follows its record."""
    expected = np.asarray(expected.detach()).reshape(1, -1)
    assert_allclose(found.signatures, expected, rtol=1e-3, atol=1e-4 * abs(expected).max())
    Index.build(found.signatures, source=found.source).save("index")
    assert_array_equal(encoded(like=Index.load("index")).signatures, found.signatures)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.visual = nn.Sequential(nn.Conv2d(3, 4, 8, 8), nn.BatchNorm2d(4), nn.Flatten())

    def encode_image(self, images=None):
        return nn.functional.dropout(self.visual(images), training=self.training)


class Holder:
    def __init__(self, model):
        self.model = model

    def __call__(self, images):
        return self.model.encode_image(images)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model.visual,
        lambda model: model.encode_image,
        lambda model: lambda images: model.encode_image(images),
        lambda model: functools.partial(Model.encode_image, model),
        Holder,
    ],
    ids=["module", "method", "closure", "partial", "object"],
)
def test_a_users_model_is_evaluated_and_left_as_it_was(wrap, dtype):
    model = Model()
    expected = encoded(copy.deepcopy(model).visual.eval(), image_size=16).signatures
    model.to(dtype).visual[0].eval()
    state, modes = copy.deepcopy(model.state_dict()), [m.training for m in model.modules()]
    assert_allclose(encoded(wrap(model), image_size=16).signatures, expected, atol=0.02)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert [module.training for module in model.modules()] == modes


def test_a_model_is_told_of_both_changes_of_mode():
    class Cached(nn.Flatten):
        def train(self, mode=True):
            told.append(mode)
            return super().train(mode)

    told = []
    encoded(nn.Sequential(Cached()), image_size=4)
    assert told == [False, True] * 2  # for its fingerprint, and for the image


def prefixed(prefix, state):
    return {prefix + name: value for name, value in state.items()}


def other(state):
    return {name: value + 1 for name, value in state.items()}


@pytest.fixture(scope="module")
def trained():
    network = models.get_model(SMALL, num_classes=5).eval()
    backbone = nn.Sequential(*list(network.children())[:-1])
    images = models.get_model_weights(SMALL).DEFAULT.transforms()(PICTURE)[None]
    return network, backbone(images).mean((2, 3))


CHECKPOINTS = {
    "compiled": lambda net: torch.compile(nn.DataParallel(net)).state_dict(),
    "script": lambda net: {
        "epoch": 3,
        "best": np.float64(0.5),
        "model_state_dict": net.state_dict(),
        "optimizer": torch.optim.Adam(net.parameters()).state_dict(),
        "args": argparse.Namespace(data=Path("photos")),
        "recent": collections.deque([0.5, 0.4]),
        "history": collections.defaultdict(list, loss=[np.ones(2)]),
    },
    "lightning": lambda net: {
        "state_dict": prefixed("model._orig_mod.", net.state_dict())
        | {"criterion.weight": torch.ones(5)},
        "hyper_parameters": {"loss": nn.CrossEntropyLoss()},
    },
    "with an average": lambda net: {"net_ema": other(net.state_dict()), "net": net.state_dict()},
    "numbered children": lambda net: prefixed(
        "backbone.", nn.Sequential(*list(net.children())[:-1]).state_dict()
    ),
    "a deeper head": lambda net: {
        name.replace("fc.", "fc.1."): value for name, value in net.state_dict().items()
    },
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_weights_are_found_in_a_checkpoint(trained, name):
    torch.save(CHECKPOINTS[name](trained[0]), "last.ckpt")
    assert_gives(encoded(SMALL, weights="last.ckpt"), trained[1])


def test_two_networks_or_a_deeper_one_are_refused(trained):
    state = trained[0].state_dict()
    torch.save({"student": state, "teacher": other(state)}, "two.pt")
    with pytest.raises(ValueError, match="under both 'student' and 'teacher'"):
        encoded(SMALL, weights="two.pt")
    torch.save(state | {"stage2.9.weight": torch.ones(1)}, "deeper.pt")
    with pytest.raises(ValueError, match=r"differ in 'stage2.9.weight'"):
        encoded(SMALL, weights="deeper.pt")


@pytest.mark.parametrize(
    ("prefix", "head"),
    [("trunk.", "embedder.0.weight"), ("", "projector.weight"), ("model.", "model.fc.2.weight")],
)
def test_a_trained_head_is_not_dropped_in_silence(trained, prefix, head):
    state = {name.replace("fc.", "fc.0."): one for name, one in trained[0].state_dict().items()}
    torch.save(prefixed(prefix, state) | {head: torch.ones(8, 1024)}, "w.pt")
    with pytest.raises(ValueError, match=r"has the layer .* would be left out"):
        encoded(SMALL, weights="w.pt")
    torch.save(prefixed(prefix, state) | {"classifier.weight": torch.ones(8, 1024)}, "w.pt")
    assert_gives(encoded(SMALL, weights="w.pt"), trained[1])


def test_a_timm_folder_may_have_pickled_weights():
    network = timm.create_model("test_resnet").eval()
    for name in ("safe", "pickled"):
        timm.models._hub.save_for_hf(network, name, safe_serialization=name == "safe")
    assert_array_equal(encoded("./pickled").signatures, encoded("./safe").signatures)


def test_a_module_of_buffers_alone_is_moved_to_the_device():
    class Bank(nn.Module):
        def forward(self, images):
            met.add((self.filters.device.type, images.device.type))
            return torch.ones(len(images), 2)

        def _apply(self, *given):  # nothing can be copied back from this device
            return self if self.filters.is_meta else super()._apply(*given)

    met, bank = set(), Bank()
    bank.register_buffer("filters", torch.ones(2))
    encoded(bank, device="meta")
    assert met == {("meta", "meta")}


def test_own_code_with_other_weights_or_settings_is_refused():
    class Scaled(nn.Linear):
        def __init__(self, seed, power):
            torch.manual_seed(seed)
            super().__init__(48, 4)
            self.power = power

        def forward(self, images):
            return super().forward(images.flatten(1) ** self.power)

    index = Index.build(encoded(Scaled(0, 1), image_size=4))
    assert index.search(encoded(Scaled(0, 1), like=index)).distances.item() < 1e-6
    for changed in (Scaled(1, 1), Scaled(0, 2)):
        with pytest.raises(ValueError, match="weights or preprocessing were different"):
            encoded(changed, like=index)


def test_mnasnet_takes_weights():
    network = models.mnasnet0_5().eval()
    safetensors.torch.save_file(network.state_dict(), "w.safetensors")
    images = models.MNASNet0_5_Weights.DEFAULT.transforms()(PICTURE)[None]
    assert_gives(
        encoded("mnasnet0_5", weights="w.safetensors"), network.layers(images).mean((2, 3))
    )


def test_a_vision_transformer_has_its_weights_size(monkeypatch):
    def tiny(name, image_size=224):
        return models.VisionTransformer(image_size, 16, 1, 1, 8, 8)

    monkeypatch.setattr(models, "get_model", tiny)
    network = tiny("", 384).eval()
    old = {k.replace("mlp.0", "mlp.linear_1"): v for k, v in network.state_dict().items()}
    torch.save(old, "w.pt")
    network.heads = nn.Identity()
    images = models.ViT_B_16_Weights.IMAGENET1K_SWAG_E2E_V1.transforms()(PICTURE)[None]
    assert_gives(encoded("vit_b_16@IMAGENET1K_SWAG_E2E_V1", weights="w.pt"), network(images))


def test_damaged_cached_weights_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    cached = tmp_path / "hub/checkpoints" / Path(models.get_model_weights(SMALL).DEFAULT.url).name
    cached.parent.mkdir(parents=True)
    cached.write_bytes(b"PK\3\4 cut short")
    with pytest.raises(ValueError, match=f"{cached.name}: .* damaged; delete"):
        encoded(SMALL)


def test_a_mismatch_of_encoders_is_said_in_words(trained):
    torch.save(trained[0].state_dict(), "w.pt")
    words = rf"encoder pixels at 32 pixels, but must match the encoder {SMALL}@\w+ with the weights"
    with pytest.raises(ValueError, match=words):
        encoded("pixels", like=encoded(SMALL, weights="w.pt"))


@pytest.mark.parametrize("size", [(6001, 2), (3, 4000)])
def test_a_strip_is_cut_before_it_is_enlarged(trained, size, monkeypatch):
    torch.save(trained[0].state_dict(), "w.pt")
    ramp = Image.linear_gradient("L").rotate(45).resize(size).convert("RGB")
    areas, resize = [], Image.Image.resize

    def spy(image, size, *rest):
        areas.append(size[0] * size[1])
        return resize(image, size, *rest)

    monkeypatch.setattr(Image.Image, "resize", spy)
    for name in (SMALL, "timm/test_resnet"):
        if name != SMALL:
            torch.save(timm.create_model("test_resnet").state_dict(), "w.pt")
        prepare = make_encoder(name, "w.pt", None, None, torch.device("cpu")).prepare
        left, top = (max(0, side // 2 - 20) for side in size)
        middle = ramp.crop((left, top, size[0] - left, size[1] - top))
        assert_allclose(prepare(ramp), prepare(middle), atol=0.02)
    assert max(areas) < 10**7


def timm_features(network):
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    return network.forward_head(network.forward_features(prepare(PICTURE)[None]), pre_logits=True)


@pytest.mark.parametrize("name", ["timm/test_resnet", "timm:test_vit.r160_in1k"])
def test_a_timm_model_gives_its_features(name):
    network = timm.create_model(name[5:], num_classes=5).eval()
    torch.save(network.state_dict(), "w.pt")
    found = encoded(name, weights="w.pt")
    assert found.source["encoder"]["name"].endswith(".r160_in1k")
    assert_gives(found, timm_features(network))


def test_a_timm_folder_is_loaded():
    network = timm.create_model("test_resnet").eval()
    timm.models._hub.save_for_hf(network, "model", safe_serialization=True)
    assert_gives(encoded("model"), timm_features(network))


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("timm/resnet51", ValueError, "no model 'resnet51', but has .*resnet5"),
        ("timm/resnet18.mine", ValueError, "no weights 'resnet18.mine', but has .*a1_in1k"),
        ("timm/hf-hub:someone/model", ValueError, "timm has no model"),
        ("timm/test_resnet", OSError, "another machine .* weights="),
        ("nobody/nothing", OSError, "cannot be fetched .* folder with encoder=.*'pixels'"),
        ("missing.onnx", OSError, "missing.onnx: no such model"),
    ],
)
def test_a_model_that_cannot_be_had_is_named(name, error, message):
    with pytest.raises(error, match=message):
        encoded(name)


TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
VISION = TINY | {"image_size": 32, "patch_size": 16}
HUB_MODELS = {
    "classifier without a pooler": (
        lambda: transformers.ViTForImageClassification(transformers.ViTConfig(**VISION)),
        lambda model, images: model.vit(images).last_hidden_state[:, 0],
    ),
    "dinov2": (
        lambda: transformers.Dinov2Model(transformers.Dinov2Config(**VISION)),
        lambda model, images: model(images).pooler_output,
    ),
    "resnet": (
        lambda: transformers.ResNetForImageClassification(
            transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
        ),
        lambda model, images: model.resnet(images).pooler_output,
    ),
    "clip": (
        lambda: transformers.CLIPModel(
            transformers.CLIPConfig(text_config=TINY, vision_config=VISION, projection_dim=5)
        ),
        lambda model, images: model.visual_projection(model.vision_model(images).pooler_output),
    ),
    "clip's vision side": (
        lambda: transformers.CLIPVisionModelWithProjection(transformers.CLIPVisionConfig(**VISION)),
        lambda model, images: model(images).image_embeds,
    ),
}


def saved_processor(folder):
    transformers.CLIPImageProcessor(size={"shortest_edge": 36}, crop_size=32).save_pretrained(
        folder
    )
    processor = transformers.AutoImageProcessor.from_pretrained(folder)
    return processor(images=PICTURE, return_tensors="pt")["pixel_values"]


@pytest.mark.parametrize("name", HUB_MODELS)
def test_a_hugging_face_folder_gives_its_features(name):
    build, features = HUB_MODELS[name]
    (model := build().eval()).save_pretrained("model")
    with pytest.raises(ValueError, match=r"has no preprocessor_config.json"):
        encoded("model")
    images = saved_processor("model")
    assert_gives(encoded("model"), features(model, images))


def test_a_moved_model_is_known_and_a_changed_one_refused():
    build = HUB_MODELS["dinov2"][0]
    build().save_pretrained("model")
    saved_processor("model")
    found = encoded("model")
    shutil.move("model", "moved")
    with pytest.raises(FileNotFoundError, match="no such model; give its place with encoder="):
        encoded(like=found)
    assert_array_equal(encoded(Path("moved"), like=found).signatures, found.signatures)
    build().save_pretrained("moved")
    with pytest.raises(ValueError, match="but must match the model"):
        encoded("moved", like=found)


def test_a_folders_own_code_is_never_run():
    saved_processor("model")
    Path("model/mine.py").write_text("open('ran', 'w')")
    config = {"model_type": "mine", "auto_map": {"AutoConfig": "mine.Config"}}
    Path("model/config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="needs code of its own"):
        encoded("model")
    assert not Path("ran").exists()


def write_onnx(path, shape, kind=onnx.TensorProto.FLOAT, outputs=("out",)):
    """A model whose last output is the flattened image, and whose others are its negative."""
    make = onnx.helper
    nodes = [
        make.make_node("Cast", ["images"], ["floats"], to=onnx.TensorProto.FLOAT),
        make.make_node("Flatten", ["floats"], [outputs[-1]]),
        *(make.make_node("Neg", [outputs[-1]], [name]) for name in outputs[:-1]),
    ]
    ends = [make.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in outputs]
    graph = make.make_graph(nodes, "g", [make.make_tensor_value_info("images", kind, shape)], ends)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    onnx.save(make.make_model(graph, opset_imports=[make.make_opsetid("", 17)], ir_version=8), path)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        (["n", 3, 6, 8], "FLOAT"),
        ([1, 3, 6, 8], "FLOAT16"),
        ([5, 6, 8, 3], "UINT8"),
        (["n", "c", "h", "w"], "FLOAT"),
    ],
)
def test_an_onnx_model_gets_images_as_it_declares(photos, shape, kind):
    write_onnx("m.onnx", shape, getattr(onnx.TensorProto, kind), ["logits", "embedding"])
    size = 8 if shape[2] == "h" else None
    pixels = torch.tensor(np.array(PICTURE.resize((8, size or 6), Image.Resampling.BILINEAR)))
    found = encoded("m.onnx", image_size=size)
    assert_gives(found, pixels if kind == "UINT8" else pixels.movedim(2, 0) / 255)
    rows = read(photos, like=found, progress=False).signatures
    assert_array_equal(
        rows[-1:], read(photos / "eel/11.png", like=found, progress=False).signatures
    )


def test_an_onnx_model_has_the_preprocessing_beside_it():
    write_onnx("hub/onnx/model.onnx", ["n", 3, 32, 32])
    images = saved_processor("hub")
    assert_gives(encoded("hub/onnx/model.onnx"), images)
    network = timm.create_model("test_resnet")
    timm.models._hub.save_for_hf(network, "timm", safe_serialization=True)
    write_onnx("timm/model.onnx", ["n", 3, 160, 160])
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    assert_gives(encoded("timm/model.onnx"), prepare(PICTURE))


def test_an_unfit_onnx_model_is_named(monkeypatch):
    for shape, outputs, message in [
        (["n", 128], ["out"], "must take just a batch of RGB images"),
        (["n", 3, 8, 8], ["a", "b"], "any of the outputs a, b"),
    ]:
        write_onnx("m.onnx", shape, outputs=outputs)
        with pytest.raises(ValueError, match=message):
            encoded("m.onnx")
    Path("m.onnx").write_text("nonsense")
    with pytest.raises(ValueError, match="damaged, or not an ONNX model"):
        encoded("m.onnx")
