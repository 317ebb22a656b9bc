"""The one map from signatures to searchable points, which a `Metric` and an `Index` both hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._maps.stages import STAGES, Affine, Evidence, Gaussians, Unit, WaveEvidence, Waves

# Each form's own stage, from the most flexible.
_FORMS = {
    WaveEvidence: "hybrid",
    Evidence: "hybrid",
    Waves: "kernel",
    Gaussians: "kernel",
    Unit: "cosine",
}


class Stages(nn.Sequential):
    """Stages in turn, never under autocast, whose rounding would change the neighbours."""

    def forward(self, rows: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only a test of its own)
            if not rows.is_meta and torch.is_autocast_enabled(rows.device.type):
                with torch.autocast(rows.device.type, enabled=False):
                    return self.forward(rows)
        if rows.dtype != torch.float64:
            rows = rows.float()
        for stage in self:
            rows = stage(rows)
        return rows


@dataclass(frozen=True, eq=False)
class Projection:
    """Stages that take signatures, in turn, to where Euclidean distance is the learned one."""

    stages: tuple[nn.Module, ...]

    @property
    def affine(self) -> list[Affine]:
        """The linear stages."""
        return [stage for stage in self.stages if isinstance(stage, Affine)]

    @property
    def dim(self) -> int:
        """The length of a signature."""
        return len(self.affine[0].mean)

    @property
    def rank(self) -> int:
        """The length of a point."""
        rank = self.dim
        for stage in self.stages:
            if isinstance(stage, Affine):
                rank = len(stage.mean if stage.components is None else stage.components)
            elif isinstance(stage, WaveEvidence | Evidence):
                rank += stage.weights.shape[1]
        return rank

    @property
    def form(self) -> str:
        """The name of the metric's form, which its most flexible stage decides."""
        kinds = set(map(type, self.stages))
        return next((form for kind, form in _FORMS.items() if kind in kinds), "linear")

    @property
    def evidence_outputs(self) -> int:
        """How many numbers its evidence for the training classes has, before any cut to a rank."""
        stages = (stage for stage in self.stages if isinstance(stage, WaveEvidence | Evidence))
        return sum(stage.weights.shape[1] for stage in stages)

    def equals(self, other: "Projection") -> bool:
        """Whether both have the same stages, to the last digit."""
        (ours, header), (theirs, their_header) = self.contents(), other.contents()
        same = header == their_header and ours.keys() == theirs.keys()
        return same and all(np.array_equal(ours[name], theirs[name]) for name in ours)

    def module(
        self, dtype: torch.dtype, device: torch.device | str = "cpu", exact: bool = False
    ) -> Stages:
        """The stages in ``dtype``. With ``exact``, whatever cancels is in double precision.

        That is the subtraction of a mean, and the sum of the evidence's large weights.
        """

        def cast(stage: nn.Module, name: str, array: Tensor) -> Tensor:
            cancels = name == "mean" or isinstance(stage, Evidence)
            return array.to(device, torch.float64 if exact and cancels else dtype)

        return Stages(
            *(
                type(stage)(**{name: cast(stage, name, a) for name, a in stage.named_buffers()})
                for stage in self.stages
            )
        )

    def apply(self, signatures: Rows, dtype: torch.dtype) -> Array:
        """``(n, rank)`` points for checked signatures, a piece at a time."""
        return self._through(self.module(dtype, exact=True), signatures, dtype)

    def roughly(self, signatures: Rows) -> Array:
        """Those in double precision, but with the products in single if their range allows."""
        sizes = [
            stage.components.abs().max() for stage in self.affine if stage.components is not None
        ]
        dtype = torch.float32 if all(1e-15 < size < 1e15 for size in sizes) else torch.float64
        return self._through(self.module(dtype, exact=True), signatures, torch.float64)

    def _through(self, module: Stages, signatures: Rows, dtype: torch.dtype) -> Array:
        result = torch.empty(len(signatures), self.rank, dtype=dtype, device="cpu")
        widest = max(max(array.shape, default=1) for array in module.buffers())
        for piece in pieces(len(signatures), widest, 2**20):
            result[piece] = module(torch.from_numpy(signatures[piece].astype(np.float64)))
        return result.numpy()

    def contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The arrays that a file keeps of it, and its part of the header."""
        if self.form == "linear":
            return {name: array.numpy() for name, array in self.stages[0].named_buffers()}, {}
        names = {kind: name for name, kind in STAGES.items()}
        arrays = {
            f"{number}.{name}": array.numpy()
            for number, stage in enumerate(self.stages)
            for name, array in stage.named_buffers()
        }
        return arrays, {"stages": [names[type(stage)] for stage in self.stages]}

    @property
    def is_learned(self) -> bool:
        """Whether it does more to its input than centre it, or scale it to a length of 1."""
        return any(stage.components is not None for stage in self.affine)

    @classmethod
    def restored(cls, arrays: dict[str, Array], header: dict[str, Any]) -> "Projection":
        """The projection among a file's contents."""
        if "stages" not in header:
            arrays = {f"0.{name}": arrays[name] for name in arrays.keys() & {"mean", "components"}}
        stages = []
        for number, kind in enumerate(header.get("stages", ["affine"])):
            names = (name.partition(".")[2] for name in arrays if name.startswith(f"{number}."))
            buffers = {
                name: torch.tensor(arrays[f"{number}.{name}"], device="cpu") for name in names
            }
            stages.append(STAGES[kind](**buffers))
        return cls(tuple(stages))


class Projecting:
    """What holds a projection: a `Metric` or an `Index`."""

    _projection: Projection

    def _loaded_encoder(self) -> Any:
        """The encoder of its images, if it keeps one."""
        return None
