"""A converted model: its layers and weights, and the path of a forward pass through them."""

from __future__ import annotations

import functools
import itertools
import json
import re
import sys
import warnings
from collections import Counter
from contextvars import ContextVar
from traceback import walk_stack
from typing import Any

import torch
from torch import Tensor, nn

from .._native import UsageError
from . import _unreached
from ._calls import Call, is_recomputing
from ._geometry import Geometry, geometry_of
from ._layers import Layer
from ._products import Products
from ._sites import EVALUATE, TRAIN, Sites
from ._weights import Weight, roles_of

# What a model that is itself one layer is called.
ROOT = "model"

# The layers whose calls are under way in this thread, the innermost last.
RUNNING: ContextVar[tuple[Layer, ...]] = ContextVar("running", default=())


def abridged(names: list[str]) -> list[str]:
    """With a star for the numbers of names that differ only in those."""
    patterns = [re.sub(r"(?<![^.])\d+(?![^.:])", "*", name) for name in names]
    counts = Counter(patterns)
    pairs = zip(names, patterns, strict=True)
    return list(dict.fromkeys(pattern if counts[pattern] > 1 else name for name, pattern in pairs))


def depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package and PyTorch."""
    packages = (
        frame.f_globals.get("__name__", "").split(".")[0]
        for frame, _ in walk_stack(sys._getframe(1))
    )
    return 1 + len(list(itertools.takewhile(("flextrain", "torch").__contains__, packages)))


def is_leaf(module: nn.Module) -> bool:
    """Whether its output is a tensor that is stored. A loss stays in float32."""
    children = [name for name, _ in module.named_children() if name != "parametrizations"]
    if isinstance(module, nn.modules.loss._Loss) or type(module).forward is nn.Module.forward:
        return False
    return not children or isinstance(module, _unreached.MODULES)


def kinds_of(modules: dict[str, nn.Module], reached: dict[str, Geometry]) -> dict[str, str]:
    """How the rules treat each module's products. An embedding counts as a first layer."""
    with_weights = [
        name
        for name, module in modules.items()
        if name in reached or isinstance(module, nn.Embedding)
    ]
    ends = with_weights[:1] + list(reached)[-1:]
    inner = {name: "first_or_last" if name in ends else "inner" for name in reached}
    return {name: inner.get(name, "attention") for name in modules}


class Forward:
    """Takes the place of a module's `forward`, and shows its signature."""

    def __init__(self, network: Network, layer: Layer) -> None:
        functools.update_wrapper(self, layer.original, updated=())
        self.network = network
        self.layer = layer

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.network.call(self.layer, args, kwargs)


class Network:
    def __init__(self, model: nn.Module, settings: str) -> None:
        """Checks the settings against the model, and changes nothing."""
        self.model = model
        named = dict(model.named_modules())
        root = next(
            name for name in (ROOT + "_" * n for n in itertools.count()) if name not in named
        )
        modules = {name or root: module for name, module in named.items()}
        hidden = {
            id(inner)
            for module in modules.values()
            if is_leaf(module)
            for inner in module.modules()
            if inner is not module
        }
        geometries = {name: geometry_of(m) for name, m in modules.items() if id(m) not in hidden}
        reached = {name: geometry for name, geometry in geometries.items() if geometry}
        kinds = kinds_of(modules, reached)
        leaves = {name for name in geometries if name in reached or is_leaf(modules[name])}

        # A tied parameter belongs to the first module that has it.
        owners: dict[int, tuple[str, nn.Module, str]] = {}
        for name, module in modules.items():
            for tensor, parameter in module.named_parameters(recurse=False):
                if parameter.is_floating_point() and parameter.numel():
                    owners.setdefault(id(parameter), (name, module, tensor))
        roles = {name: ["activation", "delta"] if name in leaves else [] for name in modules}
        for name, module, _ in owners.values():
            roles[name] += roles_of(module)

        layers = [{"name": name, "roles": roles[name], "kind": kinds[name]} for name in modules]
        count = sum(parameter.numel() for parameter in model.parameters())
        self.sites = sites = Sites(settings, json.dumps(layers), type(model).__name__, count)
        weights = {key: Weight(sites, *owner) for key, owner in owners.items()}
        self.weights = list(weights.values())
        self.layers = [Layer(sites, name, modules[name], name in leaves) for name in geometries]
        for layer in self.layers:
            if layer.name in reached:
                products = Products(sites, layer.name, kinds[layer.name], reached[layer.name])
                layer.weight = weights.get(id(layer.module._parameters.get("weight")))
                is_stored = layer.has_sites() or (layer.weight and layer.weight.format)
                layer.products = products if is_stored or not products.is_plain() else None
        self.reached = set(reached)
        self.stores_outputs = any(layer.output_format for layer in self.layers)

        self.uses: Counter[str] = Counter()
        # The outermost calls that have been watched for products, each with its mode.
        self.watched: set[tuple[str, bool]] = set()
        # For each module that has products out of reach, the functions that take them.
        self.unreached: dict[str, list[str]] = {}
        self.warned_of: set[str] = set()
        for layer in self.layers:
            if isinstance(layer.module, _unreached.MODULES):
                self.add_unreached(layer, type(layer.module).__name__)

    def rounds_stored_tensors(self) -> bool:
        of_weights = (w.format or w.gradient_format or w.state_format for w in self.weights)
        return any(of_weights) or any(x.output_format or x.delta_format for x in self.layers)

    def add_unreached(self, layer: Layer, function: str) -> None:
        if self.sites.native.demands_products(layer.name):
            raise UsageError(
                f"a rule in `layers` asks for the products of {layer.name}, and flextrain cannot "
                f"reach its {function}. Narrow the pattern to linear layers and convolutions, or "
                f'end the rules with "{layer.name}": {{"products": {{"format": "none"}}}}'
            )
        functions = self.unreached.setdefault(layer.name, [])
        if function not in functions:
            functions.append(function)

    def unreached_products(self) -> list[str]:
        return [f"{name}: {', '.join(functions)}" for name, functions in self.unreached.items()]

    def warn_of_unreached(self) -> None:
        new = [text for text in self.unreached_products() if text not in self.warned_of]
        self.warned_of.update(new)
        if new and any(layer.products for layer in self.layers) | (not self.reached):
            warnings.warn(
                "flextrain cannot reach these products, so PyTorch takes them as it always does: "
                + "; ".join(abridged(new)),
                stacklevel=depth_of_caller(),
            )

    def see_product(self, function: str) -> None:
        layer = next(layer for layer in reversed(RUNNING.get()) if layer.sites is self.sites)
        if layer.name not in self.reached and not isinstance(layer.module, _unreached.MODULES):
            self.add_unreached(layer, function)

    def call(self, layer: Layer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        running = RUNNING.get()
        is_inner = any(outer.sites is self.sites for outer in reversed(running))
        token = RUNNING.set((*running, layer))
        try:
            if is_inner or is_recomputing():
                return self.run(layer, args, kwargs)
            return self.run_outermost(layer, args, kwargs)
        finally:
            RUNNING.reset(token)

    def run_outermost(self, layer: Layer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self.uses.clear()
        for weight in self.weights:
            weight.refresh()
        occasion = layer.name, layer.module.training
        if occasion in self.watched:
            return self.run(layer, args, kwargs)
        with _unreached.Watch(self.see_product):
            y = self.run(layer, args, kwargs)
        self.watched.add(occasion)
        self.warn_of_unreached()
        return y

    def run(self, layer: Layer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if layer.has_sites():
            given = itertools.chain(args, kwargs.values())
            x = next((x for x in given if isinstance(x, Tensor)), None)
            return layer.run(self.begin_call(layer, x), args, kwargs)
        if layer.is_leaf and self.stores_outputs:
            return layer.run_unrounded(args, kwargs)
        return layer.original(*args, **kwargs)

    def begin_call(self, layer: Layer, x: Tensor | None) -> Call:
        if is_recomputing():
            return layer.calls.repeat(x) or Call("", EVALUATE)
        is_training = self.model.training or layer.module.training
        if not (is_training or torch.is_grad_enabled()):
            return Call("", EVALUATE)
        self.uses[layer.name] += is_training
        use = self.uses[layer.name]
        call = Call(str(use) if use > 1 else "", TRAIN if is_training else EVALUATE)
        layer.calls.keep(call, x)
        return call
