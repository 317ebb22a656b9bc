"""A metric as an ONNX model."""

import io
import logging
import warnings
from contextlib import redirect_stdout
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import nn

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Gaussians, Waves
from mxl_torch._runtime.extras import optional
from mxl_torch.data.images.encoders import recorded_encoder
from mxl_torch.data.images.tuning.pixels import FromPixels
from mxl_torch.data.images.tuning.tuned import tuning_of
from mxl_torch.metric.precision import below_precision

INPUT, PIXELS, OUTPUT = "signatures", "pixels", "points"
_OPSET, _IR_VERSION = 18, 8  # the first IR version with that opset, so that old runtimes load it
# The most that a point may be off, as a share of the usual distance between points
_TOLERANCE = 1e-3
_MOST_BYTES = 2**31 - 2**24  # protobuf's limit, less some room for the graph


def to_onnx(projection: Projection, source: dict[str, Any]) -> tuple[bytes, float]:
    """The model, for any batch size, and how far off onnxruntime's points are, as such a share.

    It is in single precision, which every runtime has, unless centring would lose too many digits.
    If the source's encoder is tuned, the model includes that, and takes pixels.
    """
    import onnxruntime

    optional("onnxscript", "onnx", "exporting a metric")
    size = 4 * sum(array.numel() for stage in projection.stages for array in stage.buffers())
    if size >= _MOST_BYTES:
        raise ValueError(
            f"the model would have {size / 2**30:.1f} GiB of weights, and one ONNX file holds 2; "
            "fit with a lower rank"
        )
    front: nn.Module = nn.Identity()
    if tuning := tuning_of(source):
        front = FromPixels(recorded_encoder(source["encoder"], torch.device("cpu")), tuning)
        name, (inputs, rows) = PIXELS, front.probes()
    else:
        _warn_of_amplified(projection)
        name, inputs = INPUT, (rows := _probes(projection))
    expected = projection.apply(rows, torch.float64)
    spread = float(expected.var(0).sum()) ** 0.5 or 1
    for exact in (False, True):
        model = _exported(_Served(front, projection, exact), name, inputs)
        session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
        batches = np.split(inputs, [1, 4])
        found = np.concatenate([session.run(None, {name: batch})[0] for batch in batches])
        if (error := float(np.linalg.norm(found - expected, axis=1).max() / spread)) <= _TOLERANCE:
            return model, error
    raise ValueError(
        f"in single precision this metric's points are off by {error:.2g} of their spread; "
        "centre and scale the signatures, and fit again"
    )


def _warn_of_amplified(projection: Projection) -> None:
    """A stored metric can give a dead feature a weight of 1e30."""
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


class _Served(nn.Module):
    def __init__(self, front: nn.Module, projection: Projection, exact: bool) -> None:
        super().__init__()
        self.stages = nn.Sequential(front, *projection.module(torch.float32, "cpu", exact))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.stages(rows).float()


def _exported(served: _Served, name: str, rows: Array) -> bytes:
    levels = {log: log.level for log in map(logging.getLogger, ("torch.onnx", "onnxscript"))}
    for log in levels:
        log.setLevel(logging.ERROR)
    try:
        # The exporter remarks on torch's own internals, in both ways.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            program: Any = torch.onnx.export(
                served.eval(),
                (torch.from_numpy(rows[:2]),),
                input_names=[name],
                output_names=[OUTPUT],
                dynamic_shapes=({0: "batch"},),
                opset_version=_OPSET,
                verbose=False,
            )
    finally:
        for log, level in levels.items():
            log.setLevel(level)
    model = program.model_proto
    graph = model.graph
    # These hold stack traces, with the paths of this machine, and need a later IR version.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        del part.metadata_props[:]
    for tensor in graph.initializer:
        del tensor.metadata_props[:]
    model.ir_version = _IR_VERSION
    return bytes(model.SerializeToString())


def _probes(projection: Projection, count: int = 64) -> Array:
    """Signatures like the training rows, which are found by going back through the stages."""
    generator = torch.Generator("cpu").manual_seed(0)
    before_waves = tuple(takewhile(lambda stage: not isinstance(stage, Waves), projection.stages))
    width = Projection(before_waves).rank
    rows = torch.randn(count, width, generator=generator, device="cpu").double() / width**0.5
    for stage in reversed(before_waves):
        if isinstance(stage, Gaussians):
            places = torch.arange(count, device="cpu")[:, None] * 7 + torch.arange(2, device="cpu")
            ends = stage.landmarks[places % len(stage.landmarks)]
            rows = ends[:, 0].lerp(ends[:, 1], 0.2)
        elif isinstance(stage, Affine):
            if stage.components is not None:
                rows = rows @ torch.linalg.pinv(stage.components, rtol=1e-4).T
            rows = rows + stage.mean
    return rows.float().numpy()
