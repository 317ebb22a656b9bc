"""An encoder is known by what it computes, and a record from a release is followed as it was."""

import hashlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import onnx
import pytest
import timm
import torch
import transformers
from numpy.testing import assert_allclose
from onnxruntime.quantization import quantize_dynamic
from PIL import Image
from references import tiny_vision_model
from torch import nn

from mxl_torch import Index
from mxl_torch.data import Dataset, read
from mxl_torch.data.images.models import hub

PICTURE = Image.fromarray(np.random.default_rng(0).integers(256, size=(40, 60, 3), dtype=np.uint8))
SAVED = Path(__file__).parents[2] / "saved" / "4"
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PICTURE.save("a.png")
    torch.manual_seed(0)


def encoded(encoder=None, path="a.png", **options):
    return read(path, encoder=encoder, progress=False, **options)


def edit(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


def released(name, path, *files, **more):
    """Signatures with the record that version 0.2 wrote for a model in these files."""
    marks = sorted(hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files)
    mark = hashlib.sha256("".join(marks).encode()).hexdigest() if marks[1:] else marks[0]
    record = {"name": name, "weights": str(Path(path).absolute()), "weights_sha256": mark[:16]}
    return Dataset(np.zeros((1, 1)), source={"encoder": record | more})


def pixels_for(folder):
    processor = transformers.AutoImageProcessor.from_pretrained(folder)
    return processor(images=PICTURE, return_tensors="pt")["pixel_values"]


def test_a_model_that_is_saved_again_is_the_same_encoder():
    model = tiny_vision_model("model")
    found = encoded("model")
    model.save_pretrained("shards", max_shard_size="5KB")
    shutil.copy("model/preprocessor_config.json", "shards")
    edit("shards/config.json", transformers_version="5.3.1")
    assert_allclose(encoded("shards", like=found).signatures, found.signatures)


@pytest.mark.parametrize("changes", [{"image_mean": [0.1, 0.1, 0.1]}, {"do_normalize": False}])
def test_other_preprocessing_makes_another_encoder(changes):
    tiny_vision_model("model")
    found = encoded("model")
    edit("model/preprocessor_config.json", **changes)
    with pytest.raises(ValueError, match="but must match"):
        encoded(like=found)


def test_slightly_tuned_weights_make_another_encoder():
    model = tiny_vision_model("model")
    found = encoded("model")
    model.layernorm.bias.data += 0.01
    model.save_pretrained("model")
    with pytest.raises(ValueError, match="but must match"):
        encoded(like=found)


def test_a_slight_drift_under_the_same_weights_is_measured():
    tiny_vision_model("model")
    found = encoded("model")
    fingerprint = found.source["encoder"]["fingerprint"]
    fingerprint["output"] = [value / 1.01 for value in fingerprint["output"]]
    with pytest.warns(UserWarning, match=r"differ by about 1\.0%"):
        encoded(like=found)


def test_an_id_is_fetched_again_at_its_commit(monkeypatch):
    commit, asked = "a" * 40, []
    tiny_vision_model(commit)
    monkeypatch.setattr(hub, "fetch", lambda *given: asked.append(given) or Path(commit))
    Index.build(encoded("some/model@v2")).save("index")
    assert str(Path.cwd()).encode() not in json.dumps(Index.load("index").source).encode()
    assert Index.load("index").search(PICTURE).distances.item() < 1e-4
    assert asked == [("some/model", "v2"), ("some/model", commit)]


@pytest.mark.parametrize("kind", ["ViT", "IJepa"])
def test_the_signature_is_the_authors_unless_a_release_took_another(kind):
    model = tiny_vision_model("model", kind)
    with torch.no_grad():
        output = model(pixels_for("model"))
    tokens = output.last_hidden_state
    ours, old = (
        (tokens[:, 0], output.pooler_output) if kind == "ViT" else (tokens.mean(1), tokens[:, 0])
    )
    found, before = encoded("model"), released("folder", "model", *Path("model").iterdir())
    assert_allclose(found.signatures, ours, atol=1e-5)
    assert_allclose(encoded(like=found).signatures, ours, atol=1e-5)
    followed = encoded(like=before)
    assert_allclose(followed.signatures, old, atol=1e-5)
    assert_allclose(encoded(like=followed).signatures, old, atol=1e-5)
    with pytest.raises(ValueError, match="took another of its outputs"):
        Index.build(followed).search(found)


@pytest.mark.parametrize("kind", ["Siglip", "CLIP"])
def test_a_classifier_of_two_sides_gives_what_enters_its_last_layer(kind):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    vision = sizes | {"num_hidden_layers": 1, "image_size": 32, "patch_size": 16}
    config = getattr(transformers, f"{kind}Config")(vision_config=vision, text_config=sizes)
    model, seen = getattr(transformers, f"{kind}ForImageClassification")(config).eval(), []
    model.save_pretrained("model")
    transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained("model")
    model.classifier.register_forward_pre_hook(lambda _, given: seen.append(given[0].detach()))
    model(pixels_for("model"))
    assert_allclose(encoded("model").signatures, seen[0], atol=1e-5)


def test_a_timm_transformer_takes_the_size_that_it_was_trained_at():
    network = timm.create_model("test_vit", img_size=96, num_classes=0).eval()
    torch.save(network.state_dict(), "w.pt")
    with pytest.raises(ValueError, match=r"pos_embed.* another image size.* image_size="):
        encoded("timm/test_vit", weights="w.pt")
    settings = timm.data.resolve_model_data_config(network) | {"input_size": (3, 96, 96)}
    expected = network(timm.data.create_transform(**settings)(PICTURE)[None]).detach()
    found = encoded("timm/test_vit", weights="w.pt", image_size=96)
    assert_allclose(found.signatures, expected, atol=1e-4)
    assert_allclose(encoded(like=found).signatures, expected, atol=1e-4)


def write_onnx(path, seed=0, output="embedding", **options):
    """Two random layers on 8 x 8 pixels. It returns their product."""
    make, weights = onnx.helper, np.random.default_rng(seed).normal(size=(2, 192, 192)).astype("f")
    nodes = [
        make.make_node("Flatten", ["x"], ["flat"]),
        make.make_node("MatMul", ["flat", "v"], ["hidden"]),
        make.make_node("MatMul", ["hidden", "w"], [output]),
    ]
    takes, gives = (
        [make.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)]
        for name, shape in [("x", ["n", 3, 8, 8]), (output, ["n", 192])]
    )
    tensors = list(map(onnx.numpy_helper.from_array, weights, "vw"))
    graph = make.make_graph(nodes, "g", takes, gives, tensors)
    Path(path).parent.mkdir(exist_ok=True)
    model = make.make_model(graph, opset_imports=[make.make_opsetid("", 17)], ir_version=8)
    onnx.save_model(model, path, **options)
    return weights[0] @ weights[1]


def test_an_onnx_model_is_known_by_its_weights_wherever_they_lie():
    outside = {"save_as_external_data": True, "location": "weights.bin"}
    write_onnx("a/m.onnx", **outside)
    write_onnx("b/m.onnx", 1, **outside)
    write_onnx("c/m.onnx")
    found = encoded("a/m.onnx")
    assert_allclose(encoded("c/m.onnx", like=found).signatures, found.signatures)
    with pytest.raises(ValueError, match="but must match"):
        encoded("b/m.onnx", like=found)


def test_an_exported_pooler_from_bert_is_passed_over():
    product = write_onnx("m.onnx", output="last_hidden_state")
    model = onnx.load("m.onnx")
    model.graph.node.append(onnx.helper.make_node("Tanh", ["hidden"], ["pooler_output"]))
    model.graph.output.append(onnx.helper.make_tensor_value_info("pooler_output", 1, ["n", 192]))
    onnx.save(model, "m.onnx")
    pixels = encoded(image_size=8).signatures
    assert_allclose(encoded("m.onnx").signatures, pixels @ product, atol=0.02)
    assert abs(encoded(like=released("onnx", "m.onnx", "m.onnx")).signatures).max() <= 1.001


def exported_classifier(path, output, *before):
    torch.manual_seed(0)
    layers = nn.Conv2d(3, 5, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()
    network = nn.Sequential(*before, *layers, nn.Linear(5, 2), nn.Softmax(1)).eval()
    with warnings.catch_warnings(action="ignore"):
        example = (torch.rand(1, 3, 8, 8),)
        torch.onnx.export(network, example, path, output_names=[output], external_data=False)
    return network[:-2]


def test_an_onnx_classifier_gives_what_enters_its_last_layer():
    features = exported_classifier("m.onnx", "probabilities", nn.Tanh())
    pixels = torch.tensor(np.array(PICTURE.resize((8, 8), Image.Resampling.BILINEAR)))
    found = encoded("m.onnx")
    assert_allclose(
        found.signatures, features(pixels.movedim(2, 0)[None] / 255).detach(), atol=1e-5
    )
    assert_allclose(encoded(like=found).signatures, found.signatures)
    assert encoded(like=released("onnx", "m.onnx", "m.onnx")).signatures.shape == (1, 2)


def test_an_onnx_model_is_refused_until_its_preprocessing_is_known():
    features = exported_classifier("m.onnx", "logits")
    with pytest.raises(ValueError, match="nothing says how its pixels were normalised") as caught:
        encoded("m.onnx")
    suggested = json.loads("{" + str(caught.value).partition("{")[2])
    Path("preprocessor_config.json").write_text(json.dumps(suggested | {"size": 8}))
    assert_allclose(encoded("m.onnx").signatures, features(pixels_for(".")).detach(), atol=1e-5)


def test_a_quantised_models_signature_does_not_depend_on_its_batch(photos):
    write_onnx("m.onnx")
    quantize_dynamic("m.onnx", "small.onnx")
    together, alone = (encoded("small.onnx", path) for path in (photos, photos / "cat/00.png"))
    assert_allclose(together.signatures[:1], alone.signatures, rtol=1e-6)


def test_the_processor_of_a_model_of_two_sides_is_followed_unless_a_release_did_not():
    product = write_onnx("m/m.onnx")
    images = transformers.SiglipImageProcessor(size={"height": 8, "width": 8})
    Path("m/processor_config.json").write_text(json.dumps({"image_processor": images.to_dict()}))
    prepared = images(images=PICTURE, return_tensors="np")["pixel_values"]
    assert_allclose(encoded("m/m.onnx").signatures[0], prepared.ravel() @ product, atol=0.02)
    bare = np.array(PICTURE.resize((8, 8), Image.Resampling.BILINEAR)).transpose(2, 0, 1) / 255
    found = encoded(like=released("onnx", "m/m.onnx", "m/m.onnx"))
    assert_allclose(found.signatures[0], bare.ravel() @ product, atol=0.02)


def test_a_saved_fingerprint_still_knows_its_model():
    index = Index.load(SAVED / "fingerprinted-index.safetensors")
    assert index.search(encoded(SAVED / "encoder.onnx", like=index)).distances.item() < 1e-4
