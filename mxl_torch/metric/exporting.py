"""A metric as an ONNX model."""

import logging
import warnings
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.extras import optional
from mxl_torch.metric.precision import below_precision
from mxl_torch.retrieval.projection import Projection
from mxl_torch.retrieval.stages import Affine, Gaussians

INPUT, OUTPUT, _OPSET = "signatures", "points", 18
# The most that a point may be off, as a share of the usual distance between points
_TOLERANCE = 1e-3


def to_onnx(projection: Projection) -> tuple[bytes, float]:
    """The model, for any batch size, and how far off onnxruntime's points are, as such a share.

    It is in single precision, which every runtime has, unless centring would lose too many digits.
    """
    runtime = optional("onnxruntime", "onnx", "exporting a metric")
    optional("onnxscript", "onnx", "exporting a metric")
    _warn_of_amplified(projection)
    rows = _probes(projection)
    expected = projection.apply(rows, torch.float64)
    spread = float(expected.var(0).sum()) ** 0.5 or 1
    for exact_means in (False, True):
        model = _exported(projection, exact_means, rows)
        session = runtime.InferenceSession(model, providers=["CPUExecutionProvider"])
        batches = np.split(rows, [1, 4])
        found = np.concatenate([session.run(None, {INPUT: batch})[0] for batch in batches])
        if (error := float(np.linalg.norm(found - expected, axis=1).max() / spread)) <= _TOLERANCE:
            return model, error
    raise ValueError(
        f"in single precision this metric's points are off by {error:.2g} of their spread; "
        "centre and scale the signatures, and fit again"
    )


def _warn_of_amplified(projection: Projection) -> None:
    """An earlier release could give a dead feature a weight of 1e30."""
    if (components := projection.affine[0].components) is None:
        return
    with np.errstate(divide="ignore"):
        spreads = 1 / np.linalg.norm(components.numpy(), axis=0)
    if len(features := np.flatnonzero(below_precision(spreads, single=True))):
        times = np.median(spreads[np.isfinite(spreads)]) / spreads.min()
        warnings.warn(
            f"this metric weighs features {features[:10].tolist()} up to {times:.0e} times as much "
            "as the others. Unless their units are that much smaller, it amplifies rounding, and "
            "queries from another machine or in a lower precision will be misplaced; fit it again",
            stacklevel=4,
        )


class _Served(torch.nn.Module):
    def __init__(self, projection: Projection, exact_means: bool) -> None:
        super().__init__()
        self.stages = torch.nn.Sequential(*projection.module(torch.float32, "cpu", exact_means))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.stages(rows).float()


def _exported(projection: Projection, exact_means: bool, rows: Array) -> bytes:
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the exporter's remarks on torch's own internals
            program: Any = torch.onnx.export(
                _Served(projection, exact_means).eval(),
                (torch.from_numpy(rows[:2]),),
                input_names=[INPUT],
                output_names=[OUTPUT],
                dynamic_shapes=({0: "batch"},),
                opset_version=_OPSET,
                verbose=False,
            )
    finally:
        log.setLevel(level)
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this machine
    return bytes(model.SerializeToString())


def _probes(projection: Projection, count: int = 64) -> Array:
    """Signatures like the training rows, which are found by going back through the stages."""
    generator = torch.Generator("cpu").manual_seed(0)
    rows = torch.randn(count, projection.rank, generator=generator, device="cpu").double()
    rows /= projection.rank**0.5
    for stage in reversed(projection.stages):
        if isinstance(stage, Gaussians):
            places = torch.arange(count, device="cpu")[:, None] * 7 + torch.arange(2, device="cpu")
            ends = stage.landmarks[places % len(stage.landmarks)]
            rows = ends[:, 0].lerp(ends[:, 1], 0.2)
        elif isinstance(stage, Affine):
            if stage.components is not None:
                rows = rows @ torch.linalg.pinv(stage.components, rtol=1e-4).T
            rows = rows + stage.mean
    return rows.float().numpy()
