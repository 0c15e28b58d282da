"""A classifier as an ONNX file, and that file as a function."""

import json
import logging
import warnings
from collections.abc import Callable
from importlib.util import find_spec

import torch
from torch import Tensor

from torchfw.training.errors import UserError
from torchfw.training.use.classifier import Classifier

VERSION = 1


def require_onnx() -> None:
    for module in ("onnx", "onnxruntime", "onnxscript"):
        if find_spec(module) is None:
            raise UserError(
                f'{module} is missing; install the extra: pip install "torchfw[export]"'
            )


def to_onnx(model: Classifier) -> bytes:
    """The graph takes `images`, any number of them, and gives `logits`."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    try:
        # The exporter's notes are about its own workings. The result is checked by running it.
        logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                model,
                (model.example(2),),  # A batch of one would be taken as a fixed size.
                input_names=["images"],
                output_names=["logits"],
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().split("\n")[0]
        raise UserError(f"torch cannot export this model to ONNX ({reason})") from None
    finally:
        logger.setLevel(level)
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:  # These hold stack traces, with this machine's paths.
        del node.metadata_props[:]
    description = model.description
    notes = {"classes": model.classes, "pixel_range": description.pixel_range, "torchfw": VERSION}
    for key, value in notes.items():
        proto.metadata_props.add(key=key, value=json.dumps(value))
    return proto.SerializeToString()


def from_onnx(content: bytes) -> Callable[[Tensor], Tensor]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {"images": images.numpy()})[0])
