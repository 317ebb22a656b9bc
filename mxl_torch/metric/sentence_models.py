"""A metric as further modules of a sentence-transformers model."""

import copy
import os
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine
from mxl_torch._runtime.extras import optional

_NEED = "sentence-transformers", "exporting a metric to sentence-transformers"


def appended(projection: Projection, given: Any) -> Any:
    """A copy of a model, or the model of that name, followed by the projection's stages."""
    if projection.form not in ("linear", "cosine"):
        raise ValueError(
            f"sentence-transformers has no standard module for a {projection.form} metric; use "
            'fit(..., form="cosine"), or apply this one afterwards, with to_module() or to_onnx()'
        )
    library = optional("sentence_transformers", *_NEED)
    modules = optional("sentence_transformers.sentence_transformer.modules", *_NEED)
    if isinstance(given, str | os.PathLike):
        model = library.SentenceTransformer(os.fspath(given))
    elif isinstance(given, library.SentenceTransformer):
        model = copy.deepcopy(given)
    else:
        raise TypeError(f"expected a SentenceTransformer or its name, got {type(given).__name__}")
    if (width := model.get_embedding_dimension()) not in (None, projection.dim):
        raise ValueError(
            f"the model gives {width:,} dimensions, but the metric is for {projection.dim:,}"
        )

    def dense(weight: Tensor, mean: Tensor) -> nn.Module:
        weight, bias = weight.float().contiguous(), (-weight @ mean).float()
        if max(weight.abs().max(), bias.abs().max()) > torch.finfo(torch.float16).max:
            warnings.warn(
                "this metric has weights that are too large for half precision, so run the model "
                "in single",
                stacklevel=4,
            )
        layer = modules.Dense(*weight.shape[::-1], activation_function=nn.Identity())
        layer.linear.load_state_dict({"weight": weight, "bias": bias})
        return layer

    layers = []
    model.truncate_dim = None  # it would cut the points, where it has to cut the signatures
    if (whole := model.get_embedding_dimension()) not in (None, projection.dim):
        layers.append(dense(torch.eye(projection.dim, whole), torch.zeros(whole)))
    for stage in projection.stages:
        if not isinstance(stage, Affine):
            layers.append(modules.Normalize())
        elif stage.components is not None:
            layers.append(dense(stage.components, stage.mean))
        elif stage.mean.any():
            layers.append(dense(torch.eye(len(stage.mean)).to(stage.mean), stage.mean))
    like = next((p for p in model.parameters() if p.is_floating_point()), torch.zeros(0))
    for layer in layers:
        model.append(layer.to(like.device, like.dtype))
    model.similarity_fn_name = "euclidean" if projection.form == "linear" else "cosine"
    return model
