"""`convert`, and the handle that it returns."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, SupportsFloat

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._native import UsageError
from .._settings import AnyPath, encode, path_of, whole
from ._network import Forward, Network, abridged
from ._optimizers import Attachment
from ._products import PRODUCTS

NARROW_TYPES = (torch.float16, torch.bfloat16)


def stay_unfused(*_: Any) -> None:
    """PyTorch's fused encoder would go round its layers' modules, unless one has a hook."""


def figure_of(value: SupportsFloat | None, name: str) -> float | None:
    try:
        return (
            None if value is None else float(value.detach() if isinstance(value, Tensor) else value)
        )
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"`{name}` must be one number, and is {value!r:.60}") from None


class Simulation:
    """A model that `convert` has changed. It prints as a list of what is rounded.

    In a `with` statement, it is removed at the end.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._attachments: list[Attachment] = []
        self._undo: list[Callable[[], object]] = []
        self._is_removed = False

    def _install(self) -> None:
        network = self._network
        for weight in network.weights:
            weight.refresh()
        for layer in network.layers:
            module = layer.module
            self._set(module, "forward", Forward(network, layer))
            if isinstance(module, nn.TransformerEncoderLayer):
                self._undo.append(module.register_forward_hook(stay_unfused).remove)
            if isinstance(module, nn.TransformerEncoder):
                self._set(module, "use_nested_tensor", False)

    def _set(self, module: nn.Module, name: str, value: object) -> None:
        attributes = vars(module)
        earlier = {name: attributes[name]} if name in attributes else {}
        self._undo.append(lambda: (attributes.pop(name, None), attributes.update(earlier)))
        attributes[name] = value

    def _check_in_use(self) -> None:
        if self._is_removed:
            raise UsageError("this simulation has been removed; convert the model again")

    @property
    def converted(self) -> dict[str, dict[str, str]]:
        """For each module in which anything is rounded, the format of each such tensor."""
        network = self._network
        converted: dict[str, dict[str, str | None]] = {}
        for layer in network.layers:
            formats = converted.setdefault(layer.name, {})
            formats.update(output=layer.output_format, delta=layer.delta_format)
            for name, (kinds, _) in PRODUCTS.items() if layer.products else ():
                assert layer.products
                sites = (f"{name}.{kind}" for kind in kinds)
                formats.update(zip(sites, layer.products.casts[name], strict=True))
                formats[f"{name}.accumulator"] = layer.products.accumulators.get(name)
        for weight in network.weights:
            formats, tensor = converted.setdefault(weight.key.layer, {}), weight.key.tensor
            formats[tensor] = weight.format
            formats[f"{tensor}.gradient"] = weight.gradient_format
            formats[f"{tensor}.state"] = weight.state_format
        return {
            layer: {tensor: format for tensor, format in formats.items() if format}
            for layer, formats in converted.items()
            if any(formats.values())
        }

    @property
    def unreached(self) -> dict[str, list[str]]:
        """For each module with products that are not cast, the functions that take them.

        Most show only in a forward pass.
        """
        return {name: list(functions) for name, functions in self._network.unreached.items()}

    def __repr__(self) -> str:
        layers: dict[str, list[str]] = {}
        for layer, formats in self.converted.items():
            tensors: dict[str, list[str]] = {}
            for tensor, format in formats.items():
                tensors.setdefault(format, []).append(tensor)
            lines = "".join(
                f"\n    {format}: {', '.join(names)}" for format, names in tensors.items()
            )
            layers.setdefault(lines, []).append(layer)
        parts = [
            f"{type(self._network.model).__name__}, with {len(self.converted)} modules converted"
        ]
        parts += [", ".join(abridged(names)) + lines for lines, names in layers.items()]
        if unreached := abridged(self._network.unreached_products()):
            parts.append("\n    ".join(["Products out of reach", *unreached]))
        return "\n".join(parts)

    def attach(self, optimizer: Optimizer, *, second_moment: str = "root") -> None:
        """From now on, each step of the optimizer rounds its gradients, its state and its weights.

        Adam's second moment is stored as its `root`, which spans half the bits, or as the `square`.
        """
        self._check_in_use()
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"`optimizer` must be PyTorch's, and is {type(optimizer).__name__}")
        if second_moment not in ("root", "square"):
            raise UsageError(f"`second_moment` is 'root' or 'square', not {second_moment!r}")
        if any(attachment.optimizer is optimizer for attachment in self._attachments):
            raise UsageError("`optimizer` is attached already")
        network = self._network
        attachment = Attachment(network.sites, network.weights, optimizer, second_moment == "root")
        if not attachment.own_weights():
            attachment.remove()
            raise UsageError("`optimizer` has none of this model's parameters")
        self._attachments.append(attachment)

    def log(
        self,
        folder: AnyPath,
        *,
        step: int,
        loss: SupportsFloat | None = None,
        learning_rate: SupportsFloat | None = None,
        val_loss: SupportsFloat | None = None,
        top1_error: SupportsFloat | None = None,
        top5_error: SupportsFloat | None = None,
        perplexity: SupportsFloat | None = None,
        epoch: int = 1,
        overwrite: bool = False,
    ) -> None:
        """Adds a step's figures to a folder that `flextrain plot` reads. Errors are fractions.

        Each site's statistics are written at the first call, with every evaluation, every 100 steps
        and by `remove`. A folder that holds a run needs `overwrite`, or that run's `load_state_dict`.
        """
        self._check_in_use()
        figures = {
            "loss": loss,
            "learning_rate": learning_rate,
            "val_loss": val_loss,
            "top1_error": top1_error,
            "top5_error": top5_error,
            "perplexity": perplexity,
        }
        numbers = {name: figure_of(value, name) for name, value in figures.items()}
        for name in ("top1_error", "top5_error"):
            if not 0 <= (numbers[name] or 0) <= 1:
                raise UsageError(f"`{name}` is {numbers[name]}, but must be a fraction from 0 to 1")
        if loss is None and learning_rate is not None:
            raise UsageError("`learning_rate` is logged beside `loss`, so give both in one call")
        arguments = path_of(folder, "folder"), whole(step, "step"), whole(epoch, "epoch")
        sites = self._network.sites
        with sites.reading():
            sites.native.log(*arguments, list(numbers.values()), overwrite)

    def state_dict(self) -> dict[str, Any]:
        """All that an exact resume needs beside the model's and the optimizer's own."""
        self._check_in_use()
        network = self._network
        for weight in network.weights:
            weight.refresh()
        rounded = [weight for weight in network.weights if weight.format]
        with_masters = rounded if network.sites.native.keeps_masters() else []
        return {
            "sites": network.sites.save(),
            "writes": {weight.name: weight.write for weight in rounded},
            "masters": {weight.name: weight.most_exact() for weight in with_masters},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Goes on from a `state_dict`. The model's own may be loaded before or after."""
        self._check_in_use()
        if not isinstance(state, Mapping) or not {"sites", "writes", "masters"} <= state.keys():
            raise UsageError("`state` must be what a simulation's `state_dict` returned")
        network = self._network
        rounded = {weight.name: weight for weight in network.weights if weight.format}
        masters = rounded.keys() if network.sites.native.keeps_masters() else set()
        if odd := (rounded.keys() ^ state["writes"].keys()) | (masters ^ state["masters"].keys()):
            raise UsageError(f"`state` is of another model or other settings: see {min(odd)}")
        network.sites.load(state["sites"])
        for name, weight in rounded.items():
            shift, number = state["writes"][name]
            weight.write, weight.stamp = (shift, number), None
            # A frozen weight keeps the digits that it had before its rounding.
            unrounded = None if weight.parameter.requires_grad else weight.exact
            weight.exact = state["masters"].get(name, unrounded)

    def remove(self) -> None:
        """Makes the model and its optimizers plain again, and completes the log.

        Weights get back the digits that were rounded off, unless they were trained without masters.
        """
        self._remove(None)

    def _remove(self, failure: str | None) -> None:
        if self._is_removed:
            return
        self._is_removed = True
        for attachment in self._attachments:
            attachment.remove()
        for undo in self._undo:
            undo()
        network = self._network
        for weight in network.weights:
            weight.unround()
        with network.sites.reading():
            network.sites.native.close_log(failure)

    def __enter__(self) -> Simulation:  # noqa: PYI034, since Python 3.10 has no Self
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._remove(f"the program stopped with {kind.__name__}" if kind else None)


def convert(model: nn.Module, format: Any = None, **settings: Any) -> Simulation:
    """Changes a model in place, so that it computes in a format. Its `state_dict` keeps its keys.

    A stored format, such as `flex16+5`, rounds the weights and each leaf module's output and delta. A
    block format, such as `mxfp4`, casts the operands of each linear layer's and convolution's three
    products. Other keywords are config keys, such as `preset`, `roles`, `products` and `layers`,
    whose patterns match the names of `model.named_modules()`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"`model` must be a torch.nn.Module, and is {type(model).__name__}")
    if any(isinstance(vars(module).get("forward"), Forward) for module in model.modules()):
        raise UsageError(
            "`model` is converted already, or is a copy of one that was: call that simulation's "
            "`remove` first, and copy a model while it is plain"
        )
    if "second_moment" in settings:
        raise UsageError("`second_moment` is a keyword of the simulation's `attach`")
    if any(nn.parameter.is_lazy(p) or p.is_meta for p in model.parameters()):
        raise UsageError("`model` has parameters without values; load it, or run it once, first")
    try:
        network = Network(model, encode({"format": format, **settings}))
    except UsageError as error:
        raise UsageError(str(error).replace("`--layers`", "`named_modules()`")) from None
    tensors = itertools.chain(model.parameters(), model.buffers())
    if network.rounds_stored_tensors() and any(x.dtype in NARROW_TYPES for x in tensors):
        text = (
            "the model is now float32, which holds any format's values, and `remove` leaves it so"
        )
        warnings.warn(text, stacklevel=2)
        model.float()
    simulation = Simulation(network)
    try:
        simulation._install()
    except BaseException:
        simulation.remove()
        raise
    network.warn_of_unreached()
    return simulation
