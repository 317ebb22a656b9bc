"""The one map from signatures to searchable points, which a `Metric` and an `Index` both hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch.inputs import Array, as_signatures, pieces


def checked_rows(signatures: Any, width: int, owner: str) -> Array:
    """``(n, width)`` signatures; a single one becomes one row."""
    array = as_signatures(signatures, single=True)
    if array.shape[1] != width:
        raise ValueError(
            f"the signatures have {array.shape[1]:,} dimensions, but the {owner} is for {width:,}"
        )
    return array


class Affine(nn.Module):
    """``(rows - mean) @ components.T``, or without components just the difference."""

    mean: Tensor
    components: Tensor | None

    def __init__(self, mean: Tensor, components: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("components", components)

    def forward(self, rows: Tensor) -> Tensor:
        centred = rows - self.mean
        if self.components is None:
            return centred
        return centred.to(self.components.dtype) @ self.components.T


@dataclass(frozen=True, eq=False)
class Projection:
    """Stages that take signatures, in turn, to where Euclidean distance is the learned one.

    A stage is a module whose buffers are its constructor's arguments.
    """

    stages: tuple[nn.Module, ...]

    @property
    def _affine(self) -> list[Affine]:
        return [stage for stage in self.stages if isinstance(stage, Affine)]

    @property
    def dim(self) -> int:
        """The length of a signature."""
        return len(self._affine[0].mean)

    @property
    def rank(self) -> int:
        """The length of a point."""
        last = self._affine[-1]
        return len(last.mean if last.components is None else last.components)

    def module(
        self, dtype: torch.dtype, device: torch.device | str = "cpu", exact_means: bool = False
    ) -> nn.Sequential:
        """The stages in ``dtype``. With ``exact_means``, they subtract in double precision."""

        def cast(name: str, array: Tensor) -> Tensor:
            return array.to(device, torch.float64 if exact_means and name == "mean" else dtype)

        return nn.Sequential(
            *(
                type(stage)(**{name: cast(name, array) for name, array in stage.named_buffers()})
                for stage in self.stages
            )
        )

    def apply(self, signatures: Array, dtype: torch.dtype) -> Array:
        """``(n, rank)`` points for checked signatures, a piece at a time."""
        module = self.module(dtype, exact_means=True)
        result = torch.empty(len(signatures), self.rank, dtype=dtype, device="cpu")
        for piece in pieces(len(signatures), max(len(stage.mean) for stage in self._affine), 2**20):
            result[piece] = module(torch.from_numpy(signatures[piece].astype(np.float64)))
        return result.numpy()

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it."""
        [stage] = self.stages
        return {name: array.numpy() for name, array in stage.named_buffers()}

    @classmethod
    def restored(cls, arrays: dict[str, Array]) -> "Projection":
        """The projection among a file's arrays."""
        own = {name: torch.tensor(arrays[name]) for name in arrays.keys() & {"mean", "components"}}
        return cls((Affine(**own),))
