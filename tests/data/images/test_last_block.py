"""A network that is cut before its last block gives what the whole gives, also once tuned."""

import copy

import pytest
import timm
import torch
import transformers
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode
from torchvision import models

from mxl_torch.data.images.tuning.last_block import LastBlock
from mxl_torch.data.images.tuning.tuned import Tuning

SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
SIZES |= {"num_hidden_layers": 3, "image_size": 32, "patch_size": 4}


class Pooled(nn.Module):
    def __init__(self, kind, **sizes):
        super().__init__()
        config = getattr(transformers, f"{kind}Config")(**sizes)
        self.model = getattr(transformers, f"{kind}Model")(config)

    def forward(self, images):
        return self.model(pixel_values=images).pooler_output.flatten(1)


def torchvision_vit():
    (network := models.VisionTransformer(32, 4, 3, 2, 16, 16)).heads = nn.Identity()
    return network


def from_timm(name, **options):
    return lambda: timm.create_model(name, num_classes=0, **options)


# Each network, the end of its last block's name, and whether that only pools its tokens
NETWORKS = {
    "DINOv2": (lambda: Pooled("Dinov2", **SIZES), ".2", True),
    "CLIP": (lambda: Pooled("CLIPVision", **SIZES), ".2", True),
    "SigLIP": (lambda: Pooled("SiglipVision", **SIZES), "head", True),
    "with rotary positions": (lambda: Pooled("DINOv3ViT", **SIZES), ".2", False),
    "Swin": (
        lambda: Pooled(
            "Swin", image_size=32, embed_dim=8, depths=[1, 2], num_heads=[1, 2], window_size=2
        ),
        "1.blocks.1",
        False,
    ),
    "ResNet": (
        lambda: Pooled("ResNet", embedding_size=8, hidden_sizes=[16, 32], depths=[1, 2]),
        "1.layers.1",
        False,
    ),
    "timm's ViT": (from_timm("test_vit", img_size=32, patch_size=4), "blocks.5", True),
    "mean of tokens": (from_timm("test_vit2", img_size=32, patch_size=4), "blocks.7", False),
    "attention pool": (from_timm("test_vit3", img_size=32, patch_size=4), "attn_pool", True),
    "ConvNeXt": (from_timm("test_convnext"), "3.blocks.1", False),
    "torchvision's ViT": (torchvision_vit, "encoder_layer_2", True),
    "ShuffleNet": (lambda: models.shufflenet_v2_x0_5(num_classes=9), "stage4.3", False),
}


@pytest.fixture(params=NETWORKS)
def cut(request):
    torch.manual_seed(0)
    build, name, pools = NETWORKS[request.param]
    network = build().eval()
    with torch.no_grad():  # so that no bias or gain is left out unnoticed
        for weight in network.parameters():
            weight += torch.randn_like(weight) * (0.1 if weight.ndim == 1 else 0.02)
    block = LastBlock.of(network, torch.randn(3, 32, 32))
    assert block.name.endswith(name)
    assert bool(block.tail.layout) == pools
    return network, block


def tokens_of(network, block, images):
    heard = []
    with block.module.register_forward_pre_hook(
        lambda _, given: heard.append(given[0].detach().clone())
    ):
        return network(images), heard[0]


def test_the_tail_has_the_networks_signatures_and_gradients(cut):
    network, block = cut
    expected, tokens = tokens_of(network, block, torch.randn(3, 3, 32, 32))
    assert_close(found := block.tail(tokens), expected, rtol=1e-3, atol=1e-4)
    for signatures in (found, expected):
        signatures.sin().sum().backward()
    ours = block.tail.network.get_submodule(block.name).parameters()
    for weight, own in zip(block.module.parameters(), ours, strict=True):
        gradient = torch.zeros_like(own) if own.grad is None else own.grad  # as for the keys' bias
        assert_close(gradient, weight.grad, rtol=1e-2, atol=1e-3)


@torch.no_grad()
def test_tuned_weights_act_as_in_the_whole_network_and_leave_that_alone(cut):
    network, block = cut
    trained, whole, images = (
        copy.deepcopy(block.tail),
        copy.deepcopy(network),
        torch.randn(2, 3, 32, 32),
    )
    before, tokens = tokens_of(network, block, images)
    for holder in (trained.network, whole):
        for weight in holder.get_submodule(block.name).parameters():
            weight *= 1.3
    tuned = Tuning.between(block.tail, trained).applied(block.tail)
    assert_close(tuned(tokens), whole(images), rtol=1e-3, atol=1e-4)
    assert not torch.allclose(tuned(tokens), before, atol=1e-3)
    assert_close(network(images), before, rtol=0, atol=0)


def test_pooling_spares_most_of_a_blocks_products():
    network = Pooled("Dinov2", **SIZES).eval()
    block = LastBlock.of(network, torch.randn(3, 32, 32))
    (plain := copy.deepcopy(block.tail)).layout = None
    counts = []
    for tail in (block.tail, plain):
        with FlopCounterMode(display=False) as counter:
            tail(torch.randn(4, 65, 32))
        counts.append(counter.get_total_flops())
    assert counts[0] < counts[1] / 10


def test_the_steering_weights_are_the_queries_and_keys():
    network = timm.create_model("test_vit", num_classes=0, img_size=32, patch_size=4)
    tail = LastBlock.of(network, torch.randn(3, 32, 32)).tail
    assert torch.cat(tail.steering(torch.randn(1, 65, 64))).equal(
        network.blocks[5].attn.qkv.weight[:128]
    )


def test_a_network_without_blocks_has_no_last_one():
    assert LastBlock.of(models.squeezenet1_1(), torch.randn(3, 64, 64)) is None


def test_the_weights_of_another_block_are_refused():
    one, other = (LastBlock.of(torchvision_vit(), torch.randn(3, 32, 32)).tail for _ in range(2))
    with pytest.raises(ValueError, match="not the one that was tuned"):
        Tuning.between(one, other).applied(other)
