"""Where each layer's output channels go, found by running the model's `torch.fx` graph."""

import inspect
import operator
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from .sharing import by_storage

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
# These turn a constant channel into a constant channel, whatever the other channels hold.
_ENTRYWISE = {
    *(nn.Identity, nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.SELU, nn.GELU, nn.SiLU, nn.Mish),
    *(nn.Tanh, nn.Sigmoid, nn.Softplus, nn.Hardswish, nn.Hardsigmoid, nn.Hardtanh),
    *(nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d),
    *(F.relu, F.relu6, F.leaky_relu, F.elu, F.gelu, F.silu, F.hardswish, F.dropout),
    *(torch.relu, torch.tanh, torch.sigmoid, "relu", "relu_", "tanh", "sigmoid", "contiguous"),
    *(operator.add, operator.sub, operator.mul, torch.add, torch.mul, "add", "mul"),
}
_POOLS = {
    *(nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d, nn.AvgPool1d, nn.AvgPool2d, nn.AvgPool3d),
    *(nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d, nn.AdaptiveMaxPool2d),
    *(F.max_pool1d, F.max_pool2d, F.max_pool3d, F.adaptive_avg_pool2d, F.avg_pool2d),
}
_RESHAPES = {nn.Flatten, torch.flatten, torch.reshape, "flatten", "view", "reshape"}


@dataclass(eq=False)
class Channels:
    """Channels that must go together, as when a residual sum adds several layers' outputs."""

    dead: Tensor  # for each channel, whether its filter is zero in every writer
    writers: list[str]
    norms: list[str] = field(default_factory=list)
    readers: dict[str, Tensor] = field(default_factory=dict)  # with one value of each input
    obstacles: list[str] = field(default_factory=list)


def follow_channels(model: nn.Module, example: tuple[Any, ...]) -> list[Channels]:
    """`example` holds the arguments as `forward` receives them."""
    rest = list(inspect.signature(model.forward).parameters.values())[len(example) :]
    defaults = {a.name: a.default for a in rest if a.default is not a.empty}
    follower = _Follower(model, fx.Tracer().trace(model, concrete_args=defaults))
    follower.run(*example, *defaults.values())
    return list(dict.fromkeys(follower.carried.values()))


def plain_layers(model: nn.Module) -> set[str]:
    """The modules that can be changed alone: with no hook, no second name and no tied tensor."""
    tensors: list[Tensor] = [t for _, t in model.named_parameters(remove_duplicate=False)]
    tied = {tensor for views in by_storage(tensors) if len(views) > 1 for tensor in views}
    return {
        name
        for name, module in model.named_modules()
        if not (module._forward_hooks or module._forward_pre_hooks)
        and tied.isdisjoint(module.parameters(recurse=False))
    }


class _Follower(fx.Interpreter):
    def __init__(self, model: nn.Module, graph: fx.Graph) -> None:
        super().__init__(model, graph=graph)
        self.carried: dict[fx.Node, Channels] = {}
        self.last_axis: set[fx.Node] = set()  # Channels lie there, and not on axis 1.
        self.plain = plain_layers(model)
        self.calls = Counter(n.target for n in graph.nodes if n.op == "call_module")
        self.plain -= {n.target.rpartition(".")[0] for n in graph.nodes if n.op == "get_attr"}

    def run_node(self, node: fx.Node) -> Any:
        sources = [n for n in node.all_input_nodes if isinstance(self.env[n], Tensor)]
        followed = [n for n in sources if n in self.carried]
        result = super().run_node(node)
        name = str(node.target)
        kind: Any = node.target
        module: Any = None
        if node.op == "call_module":
            module = self.fetch_attr(name)
            shared = self.calls[name] > 1 and module.state_dict()
            kind = type(module) if name in self.plain and not shared else None

        if kind is nn.Linear or (kind in CONVOLUTIONS and module.groups == 1):
            self._layer(node, module, sources[0])
        elif not followed or kind in ("size", "dim", getattr):
            pass
        elif followed == sources and self._passes(node, kind, module, followed, result):
            self.carried[node] = self._join([self.carried[n] for n in followed])
            if followed[0] in self.last_axis:
                self.last_axis.add(node)
            if kind in NORMS:
                self.carried[node].norms.append(name)
        else:
            what = f"{name} ({type(module).__name__})" if module is not None else node.name
            what = "the model's output" if node.op == "output" else what
            for source in followed:
                self.carried[source].obstacles.append(what)
        return result

    def _layer(self, node: fx.Node, layer: Any, source: fx.Node) -> None:
        name, x, linear = str(node.target), self.env[source], isinstance(layer, nn.Linear)
        on_last_axis = linear and x.ndim > 2
        if channels := self.carried.get(source):
            values = x.flatten(0, -2).T if linear else x.transpose(0, 1).flatten(1)
            if on_last_axis == (source in self.last_axis):
                channels.readers[name] = values[:, 0].clone()
            else:
                channels.obstacles.append(name)
        self.carried[node] = Channels(~layer.weight.flatten(1).any(1), [name])
        if on_last_axis:
            self.last_axis.add(node)

    def _passes(
        self, node: fx.Node, kind: Any, module: Any, sources: list[fx.Node], result: Any
    ) -> bool:
        """Whether the node keeps channels apart, and a constant one constant."""
        x = self.env[sources[0]]
        layouts = {
            (n in self.last_axis, len(self.carried[n].dead), self.env[n].ndim) for n in sources
        }
        if len(layouts) > 1 or not isinstance(result, Tensor) or result.ndim < 2:
            return False
        if kind in _ENTRYWISE:
            return True
        if sources[0] in self.last_axis or len(sources) > 1:
            return False
        if kind in _RESHAPES:
            return result.shape == (len(x), x[0].numel())
        if kind in (torch.mean, "mean"):
            axes: Any = node.kwargs.get("dim", (*node.args, 0)[1])
            return all(axis % x.ndim > 1 for axis in ([axes] if isinstance(axes, int) else axes))
        if kind in _POOLS:  # An average that counts the padding differs at the border.
            args, kwargs = self.fetch_args_kwargs_from_env(node)
            pooled = (module or kind)(torch.ones_like(x), *args[1:], **kwargs)
            return result.shape[:2] == x.shape[:2] and torch.allclose(pooled, x.new_ones(()))
        return kind in NORMS

    def _join(self, parts: list[Channels]) -> Channels:
        first, *others = dict.fromkeys(parts)
        for other in others:
            first.dead = first.dead & other.dead
            first.writers += other.writers
            first.norms += other.norms
            first.readers |= other.readers
            first.obstacles += other.obstacles
            self.carried = {n: first if c is other else c for n, c in self.carried.items()}
        return first
