"""An ONNX file as an encoder."""

import re
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.extras import optional
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.images.models import timm_models, transformers_models
from mxl_torch.data.images.models.interface import Encoder, Prepare, file_record, resized

_DTYPES = {"float": np.float32, "float16": np.float16, "double": np.float64, "uint8": np.uint8}
_FEATURES = re.compile("embed|feat", re.IGNORECASE)


@dataclass(frozen=True)
class _Network:
    """A session, given images in the layout, type and batch size that it was exported for."""

    session: Any
    output: str
    channels_last: bool

    def __call__(self, images: Tensor) -> Array:
        [wanted] = self.session.get_inputs()
        dtype = _DTYPES[wanted.type[7:-1]]
        images = (images * 255).round() if dtype is np.uint8 else images
        pixels = (images.movedim(1, -1) if self.channels_last else images).cpu().numpy()
        size, rows = _fixed(wanted.shape[0]) or len(pixels), []
        for start in range(0, len(pixels), size):
            batch = pixels.take(range(start, start + size), 0, mode="clip").astype(dtype)
            try:
                [output] = self.session.run([self.output], {wanted.name: batch})
            except Exception as error:  # onnxruntime's errors have no common base
                raise RuntimeError(error) from error
            rows.append(transformers_models.pooled(output, self.output))
        return np.concatenate(rows)[: len(pixels)]


def _fixed(length: Any) -> int | None:
    return length if isinstance(length, int) and length > 0 else None


def load(path: Path, size: int | None, usual_size: int) -> Encoder:
    """The model, with the preprocessing that is saved beside it, or else none but resizing."""
    runtime = optional("onnxruntime", "onnx", f"{path}: an ONNX encoder")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    file = str(check_readable(path))
    try:
        session = runtime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise ValueError(f"{path}: damaged, or not an ONNX model ({error})") from error
    inputs = session.get_inputs()
    shape = inputs[0].shape if len(inputs) == 1 and inputs[0].type[7:-1] in _DTYPES else []
    channels = [n for n in (1, 3) if len(shape) == 4 and shape[n] == 3] or [
        n for n in (1,) if len(shape) == 4 and not _fixed(shape[n])
    ]
    if not channels:
        found = ", ".join(f"{node.name} {node.shape}" for node in inputs)
        raise ValueError(f"{path}: must take just a batch of RGB images, but takes {found}")
    network = _Network(session, _output(session, path), channels[0] == 3)
    # Large weights are in a file that is named after the model's.
    files = [
        file
        for file in path.parent.iterdir()
        if re.fullmatch(re.escape(path.name) + r"([._]data)?(_\d+)?", file.name)
    ]
    record: dict[str, Any] = {"name": "onnx"}
    if saved := _saved_preprocessing(path):
        if size:
            raise ValueError(f"{saved[0]} sets the size, so give no {argument('image_size')}")
        return Encoder(record | file_record(path, [*files, saved[0]]), saved[1], network)

    sides = [_fixed(side) for side in (shape[1:3] if network.channels_last else shape[2:])]
    if size and any(side not in (None, size) for side in sides):
        raise ValueError(f"{path}: takes images of {sides[1]} x {sides[0]}, and not of {size}")
    height, width = (side or size or usual_size for side in sides)
    record |= {} if all(sides) else {"size": size or usual_size}
    return Encoder(record | file_record(path, files), partial(resized, (width, height)), network)


def warn_if_bare(encoder: Encoder) -> None:
    """Say so if the model gets plain pixels, since most expect them normalised."""
    if isinstance(encoder.prepare, partial):
        warnings.warn(
            f"{encoder.record['weights']} has no preprocessor_config.json beside it, so it gets "
            "RGB values from 0 to 1, or bytes; any normalisation must be part of the model",
            stacklevel=3,
        )


def _output(session: Any, path: Path) -> str:
    names = [output.name for output in session.get_outputs()]
    usual = [name for name in transformers_models.OUTPUTS if name in names][:1]
    for found in (usual, names, list(filter(_FEATURES.search, names))):
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"{path}: any of the outputs {', '.join(names)} could be the signature; "
        "export that one alone, or name it 'embedding'"
    )


def _saved_preprocessing(path: Path) -> tuple[Path, Prepare] | None:
    """The file of transformers or timm that says how to prepare images, and what it says."""
    home = path.absolute().parent
    # Hugging Face's repositories keep ONNX files in a sub-folder.
    folders = [home, home.parent] if home.name == "onnx" else [home]
    for folder in folders:
        if (file := folder / "preprocessor_config.json").is_file():
            return file, transformers_models.preprocessing(folder)
        if config := timm_models.folder_config(folder):
            return folder / "config.json", timm_models.preprocessing(config)
    return None
