"""All that training knows of the inside of the module that it trains."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from capatorch._utils.class_paths import class_path_of
from capatorch.nn.module_file import holds_nan, module_record
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.nn.weights_file import weights_record

FACTORS = ("interference", "leakage", "power")
# Of a tweak with more, only those three are logged: hundreds of histograms would slow every validation.
MOST_OUTPUTS_LOGGED = 8

# The arguments that a config gave a user's class, or None for a module that was handed in.
InitArgs = Mapping[str, Any] | None


def settings_of(network: nn.Module, init_args: InitArgs = None) -> dict[str, Any]:
    if isinstance(network, UnrolledFPBCD) and init_args is None:
        return network._config()
    return {"solver": class_path_of(type(network)), **(init_args or {})}


def record_of(network: nn.Module, init_args: InitArgs, state: Mapping[str, Any]) -> dict[str, Any]:
    """The stored form of `network` with the weights `state`: an unrolled network's own, or a module's."""
    if holds_nan(state) or not all(value.isfinite().all() for value in network.parameters()):
        raise ValueError("the weights hold NaN or infinity, so they were not saved")
    if isinstance(network, UnrolledFPBCD) and init_args is None:
        return weights_record(network._config(), state)
    on_host = {
        name: value.cpu().clone() if isinstance(value, Tensor) else value for name, value in state.items()
    }
    return module_record(network, init_args or {}) | {"state": on_host}


def unfreeze(network: nn.Module) -> None:
    """A user's module that has frozen only some of its parts keeps them so."""
    if isinstance(network, UnrolledFPBCD) or not any(part.requires_grad for part in network.parameters()):
        for parameter in network.parameters():
            parameter.requires_grad = parameter.is_floating_point() or parameter.is_complex()


def has_lazy_layers(network: nn.Module) -> bool:
    return any(map(is_lazy, [*network.parameters(), *network.buffers()]))


def tweaks_of(network: nn.Module) -> list[nn.Module]:
    """The layers of every unrolled network within `network`."""
    return [tweak for part in network.modules() if isinstance(part, UnrolledFPBCD) for tweak in part.tweaks]


def named_parts(network: nn.Module) -> dict[str, nn.Module]:
    """The parts whose gradients are logged apart."""
    if not isinstance(network, UnrolledFPBCD):
        return dict(network.named_children())
    others = {name: part for name, part in network.named_children() if name != "tweaks"}
    return {f"layer_{number}": tweak for number, tweak in enumerate(network.tweaks, 1)} | others


@contextmanager
def detached_features(network: nn.Module) -> Iterator[None]:
    def detach(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(values.detach() if isinstance(values, Tensor) else values for values in inputs)

    with ExitStack() as hooks:
        for tweak in tweaks_of(network):
            hooks.enter_context(tweak.register_forward_pre_hook(detach))
        yield


@contextmanager
def recorded_tweaks(network: nn.Module) -> Iterator[dict[str, list[Tensor]]]:
    """What the tweaks put out meanwhile, flat, under names such as "layer_1_power"."""
    seen: dict[str, list[Tensor]] = defaultdict(list)

    def record(layer: int, output: Any) -> None:
        if isinstance(output, Tensor) and output.ndim > 1 and output.is_floating_point():
            shown = output if output.shape[-1] <= MOST_OUTPUTS_LOGGED else output[..., : len(FACTORS)]
            for index, values in enumerate(shown.unbind(-1)):
                factor = FACTORS[index] if index < len(FACTORS) else f"output_{index + 1}"
                seen[f"layer_{layer}_{factor}"].append(values.detach().flatten())

    with ExitStack() as hooks:
        for layer, tweak in enumerate(tweaks_of(network), 1):
            hooks.enter_context(tweak.register_forward_hook(lambda _, __, out, n=layer: record(n, out)))
        yield seen


def gradient_norms(network: nn.Module) -> dict[str, float]:
    gradients = {
        name: [value.grad for value in part.parameters() if value.grad is not None]
        for name, part in named_parts(network).items()
    }
    return {name: float(torch.nn.utils.get_total_norm(part)) for name, part in gradients.items() if part}
