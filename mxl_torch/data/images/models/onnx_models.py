"""An ONNX file as an encoder."""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.images.models import timm_models, transformers_models
from mxl_torch.data.images.models.interface import (
    Encoder,
    Prepare,
    digest,
    file_record,
    fixed_picture,
    hash_of,
    resized,
)

_DTYPES = {"float": np.float32, "float16": np.float16, "double": np.float64, "uint8": np.uint8}
_SCORES = re.compile(r"logit|prob|softmax|(^|_)(scores?|preds?|predictions?)($|_)", re.IGNORECASE)
_FEATURES = re.compile("embed|feat", re.IGNORECASE)
_AFTER_SCORING = re.compile("Add|Cast|Flatten|Identity|(Log)?Softmax|Reshape|Sigmoid|Squeeze")
_BEFORE_SCORES = "before the class scores"  # as a record's output
_USUAL_PREPROCESSING = (
    '{"image_processor_type": "ViTImageProcessor", "size": 224, '
    '"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}'
)


@dataclass(frozen=True)
class _Network:
    """A session, given images in the layout, type and batch size that it was exported for."""

    session: Any
    output: str
    channels_last: bool
    singly: bool = False

    def __call__(self, images: Tensor) -> Array:
        [wanted] = self.session.get_inputs()
        dtype = _DTYPES[wanted.type[7:-1]]
        images = (images * 255).round() if dtype is np.uint8 else images
        pixels = (images.movedim(1, -1) if self.channels_last else images).cpu().numpy()
        size, rows = _fixed(wanted.shape[0]) or (1 if self.singly else len(pixels)), []
        step = 1 if self.singly else size
        for start in range(0, len(pixels), step):
            batch = pixels[start : start + step].take(range(size), 0, mode="clip").astype(dtype)
            try:
                [output] = self.session.run([self.output], {wanted.name: batch})
            except Exception as error:  # onnxruntime's errors have no common base
                raise RuntimeError(error) from error
            rows.append(transformers_models.pooled(output, self.output)[:step])
        return np.concatenate(rows)[: len(pixels)]


def _fixed(length: Any) -> int | None:
    return length if isinstance(length, int) and length > 0 else None


def load(path: Path, size: int | None, usual_size: int, recorded: dict[str, Any]) -> Encoder:
    """The model, with the preprocessing that is saved beside it, or else none but resizing.

    What was ``recorded`` is made again, even if it makes poor signatures.
    """
    import onnx

    network = _network(path)
    # Large weights are in a file that is named after the model's.
    files = [
        file
        for file in path.parent.iterdir()
        if re.fullmatch(re.escape(path.name) + r"([._]data)?(_\d+)?", file.name)
    ]
    record: dict[str, Any] = {"name": "onnx"}
    # A record without a fingerprint is of signatures that processor_config.json had no part in.
    if saved := _saved_preprocessing(path, not recorded or "fingerprint" in recorded):
        if size:
            raise ValueError(f"{saved[0]} sets the size, so give no {argument('image_size')}")
        files, prepare = [*files, saved[0]], saved[1]
    else:
        shape = network.session.get_inputs()[0].shape
        sides = [_fixed(side) for side in (shape[1:3] if network.channels_last else shape[2:])]
        if size and any(side not in (None, size) for side in sides):
            raise ValueError(f"{path}: takes images of {sides[1]} x {sides[0]}, and not of {size}")
        height, width = (side or size or usual_size for side in sides)
        record |= {} if all(sides) else {"size": size or usual_size}
        prepare = partial(resized, (width, height))
    graph = onnx.load(path, load_external_data=False).graph
    if output := recorded.get("output") if recorded else _best_output(graph, network):
        record["output"] = output
    if output == transformers_models.HIDDEN_STATE:
        network = replace(network, output="last_hidden_state")
    elif output == _BEFORE_SCORES:
        network = _network(path, *_before_scores(onnx, path, network.output))
    if not (saved or recorded):
        _check_normalises(graph, network, path)
    tensors = _weights_hash(onnx, graph, path)
    network = replace(network, singly=_mixes_images(network, prepare))
    return Encoder(record | file_record(path, files), prepare, network, tensors)


def _mixes_images(network: _Network, prepare: Prepare) -> bool:
    """Whether a signature depends on the rest of its batch, as under dynamic quantisation."""
    image = torch.as_tensor(prepare(fixed_picture()))
    try:
        alone, beside = (
            network(torch.stack([image / 3, other]))[0] for other in (image / 3, image)
        )
    except RuntimeError:
        return False  # encoding an image will say what is wrong
    return bool(np.abs(alone - beside).max() > 1e-5 * np.abs(alone).max())


def _best_output(graph: Any, network: _Network) -> str | None:
    """What a record calls it, unless it is the usual one."""
    ends = {name: node.op_type for node in graph.node for name in node.output}
    # Image models leave BERT's pooling layer untrained.
    has_berts = network.output == "pooler_output" and ends.get("pooler_output") == "Tanh"
    if has_berts and "last_hidden_state" in (output.name for output in graph.output):
        return transformers_models.HIDDEN_STATE
    return _BEFORE_SCORES if _SCORES.search(network.output) else None


def _weights_hash(onnx: Any, graph: Any, path: Path) -> str:
    """Of all its tensors, whether they are in the file or in others that it names."""
    constants = (a.t for node in graph.node for a in node.attribute if a.HasField("t"))
    tensors = [*graph.initializer, *constants]
    places = (entry for tensor in tensors for entry in tensor.external_data)
    files = {path.parent / entry.value for entry in places if entry.key == "location"}
    inside = (onnx.numpy_helper.to_array(tensor) for tensor in tensors if not tensor.external_data)
    marks = (np.frombuffer(digest(file).encode(), np.uint8) for file in files)
    return hash_of(np.frombuffer(array.tobytes(), np.uint8) for array in chain(inside, marks))


def _network(path: Path, changed: bytes | None = None, output: str | None = None) -> _Network:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    file = changed or str(check_readable(path))
    try:
        session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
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
    return _Network(session, output or _output(session, path), channels[0] == 3)


def _before_scores(onnx: Any, path: Path, output: str) -> tuple[bytes, str]:
    """The model with a further output, and its name: what enters the layer that scores classes."""
    model = onnx.load(path)
    makers, name = {made: node for node in model.graph.node for made in node.output}, output
    while (node := makers.get(name)) and (inputs := [one for one in node.input if one in makers]):
        name = inputs[0]
        if node.op_type in ("Gemm", "MatMul") and name == node.input[0]:
            model.graph.output.append(onnx.ValueInfoProto(name=name))
            return model.SerializeToString(), name
        if not _AFTER_SCORING.fullmatch(node.op_type):
            break
    raise ValueError(
        f"{path}: gives only {output!r}, which are class scores and make poor signatures; "
        "export the model without its last layer"
    )


def _check_normalises(graph: Any, network: _Network, path: Path) -> None:
    """Without a file that says how, the model has to scale the pixels itself."""
    names = {network.session.get_inputs()[0].name}
    for node in graph.node:
        if node.input and node.input[0] in names and node.op_type in ("Transpose", "Pad"):
            names.update(node.output)
        elif node.input and node.input[0] in names and node.op_type == "Conv":
            raise ValueError(
                f"{path}: nothing says how its pixels were normalised in training. Put a "
                "preprocessor_config.json beside it, such as this one for ImageNet's values: "
                + _USUAL_PREPROCESSING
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


def _saved_preprocessing(path: Path, nested: bool) -> tuple[Path, Prepare] | None:
    """The file of transformers or timm that says how to prepare images, and what it says."""
    home = path.absolute().parent
    # Hugging Face's repositories keep ONNX files in a sub-folder.
    folders = [home, home.parent] if home.name == "onnx" else [home]
    for folder in folders:
        if (file := folder / "preprocessor_config.json").is_file():
            return file, transformers_models.preprocessing(folder)
        if config := timm_models.folder_config(folder):
            return folder / "config.json", timm_models.preprocessing(config)
    # transformers 5 saves an image processor within that of a model of images and text.
    for folder in folders if nested else ():
        if (file := folder / "processor_config.json").is_file():
            return file, transformers_models.preprocessing(folder)
    return None
