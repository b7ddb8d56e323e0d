"""The model that a caller's options describe, and the levels, whose units depend on the transmitter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from capatorch import constraints, objectives, uncertainty
from capatorch._utils.arguments import positive_number
from capatorch._utils.class_paths import working_folder_importable
from capatorch._utils.levels import parse_level
from capatorch.channels.array import Array
from capatorch.channels.config import array_from_config
from capatorch.channels.coupling import Coupling
from capatorch.channels.units import parse_noise, parse_power
from capatorch.io.options import ARRAY_SETTINGS, LINEAR, THREAT, Options
from capatorch.io.specs import read_spec
from capatorch.scenarios import ARRAY_KINDS
from capatorch.threat import Threat


def read_model(options: Options, threat: Threat, array: Array | None) -> dict[str, Any]:
    """The keywords of `Problem` that were given. `threat` is the one that they change."""
    given = Threat(**options.threat) if isinstance(options.threat, Mapping) else options.threat
    changes = {name: getattr(options, name) for name in THREAT if getattr(options, name) is not None}
    model: dict[str, Any] = {"threat": replace(given or threat, **changes) if changes else given or threat}
    model |= options.given(("artificial_noise", "outage", "streams"))
    if isinstance(config := options.objective, Mapping) and "circuit_power" in config:
        config = {**config, "circuit_power": read_level("circuit_power", config["circuit_power"], array)}
    with working_folder_importable():
        if config is not None:
            model["objective"] = objectives.from_config(config)
        if (listed := options.constraints) is not None:
            listed = listed if isinstance(listed, Sequence) and not isinstance(listed, str) else [listed]
            specs = (read_spec("constraints", each) for each in listed if each != "none")
            model["constraints"] = [constraints.from_config(spec) for spec in specs]
        if options.uncertainty == "none":
            model["uncertainty"] = None
        elif options.uncertainty is not None:
            model["uncertainty"] = uncertainty.from_config(read_spec("uncertainty", options.uncertainty))
    return model


def read_level(name: str, value: Any, array: Array | None) -> Any:
    """A power or a noise in the units of a problem with this array, or of one made of channels."""
    if array is None:
        return parse_level(name, value, "channel_noise" if name == "noise" else "channel_power")
    return (parse_noise if name == "noise" else parse_power)(name, value, array)


def check_levels(settings: Mapping[str, Any], array: Array | None) -> None:
    """Text stays text, since with a receiving array the problem converts watts row by row."""
    for name in ("power", "noise"):
        if isinstance(settings.get(name), str):
            positive_number(f"{name} {LINEAR}", read_level(name, settings[name], array))


def read_coupling(options: Options) -> Coupling | None:
    given = options.coupling
    if isinstance(given, Mapping) or (isinstance(given, str) and ("=" in given or "{" in given)):
        given = read_spec("coupling", given)
    return None if given is None else Coupling.from_config(given)


def described_array(options: Options) -> Array | None:
    """The transmitter, if `array` describes all of it and is not just the name of a kind."""
    if options.array is None or (isinstance(options.array, str) and options.array.lower() in ARRAY_KINDS):
        return None
    others = [name for name in (*ARRAY_SETTINGS, "coupling") if name != "array"]
    options.refuse(others, "an array that `array=` describes whole; put it there")
    with working_folder_importable():
        return array_from_config(read_spec("array", options.array), allow_code=True)


def receiving_arrays(options: Options, transmitter: Array) -> dict[str, Array]:
    given = options.given(("user_array", "eavesdropper_array"))
    specs = {name: read_spec(name, value) for name, value in given.items()}
    return {name: array_from_config(spec, transmitter.frequency) for name, spec in specs.items()}
