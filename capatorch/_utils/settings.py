"""The parts of a model that hold tensors: objectives, constraints and uncertainties."""

import copy
import inspect
import numbers
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from torch import Tensor

from capatorch._utils.arguments import broadcast, one_of, to_tensor
from capatorch._utils.batching import BatchMap
from capatorch._utils.class_paths import class_path_of, import_class, init_args_of, instantiate

Kind = TypeVar("Kind", bound="Settings")


class Settings:
    """Values that are cut, joined and moved together with a problem's batch.

    Attributes:
        name: what configs call the class.
        batched: the attributes that are tensors with a value for each problem, and how many axes each has
            after those of the batch. They are broadcast to the batch when a problem is built.
    """

    name: ClassVar[str] = "custom"
    batched: ClassVar[dict[str, int]] = {}
    # The arguments that are the same for a whole batch.
    _shared: ClassVar[tuple[str, ...]] = ()

    def config(self) -> dict[str, Any]:
        """The settings that `from_config` builds this from."""
        values = {name: getattr(self, name) for name in (*self._shared, *self.batched)}
        settings = {name: _plain(value) for name, value in values.items() if value is not None}
        if type(self).__module__.startswith("capatorch."):
            return {"name": self.name} | settings
        arguments = inspect.signature(type(self)).parameters
        own = {
            name: _plain(value)
            for name, value in vars(self).items()
            if name in arguments and _is_plain(value)
        }
        return {"class_path": class_path_of(type(self)), "init_args": own | settings}

    def __repr__(self) -> str:
        config = self.config()
        settings = config.get("init_args", config).items()
        return f"{type(self).__name__}({', '.join(f'{k}={v!r:.60}' for k, v in settings if k != 'name')})"

    def _broadcast(
        self, batch: Sequence[int], like: Tensor, shapes: Mapping[str, tuple[Sequence[int], str]]
    ) -> Self:
        """With its tensors in the batch shape, precision and device of a problem.

        `shapes` gives the last axes of some of them, and what those mean. The others keep their own.
        """
        fitted = {}
        for name, trailing in self.batched.items():
            if (given := getattr(self, name)) is not None:
                values = to_tensor(name, given, allow_complex=True)
                precision = like.dtype.to_complex() if values.is_complex() else like.dtype.to_real()
                own = (*[1] * trailing, *values.shape)[values.ndim :], "one for each problem"
                last, meaning = shapes.get(name, own)
                fitted[name] = broadcast(name, values.to(like.device, precision), (*batch, *last), meaning)
        return self._with(**fitted)

    def _map(self, function: BatchMap) -> Self:
        tensors = ((name, getattr(self, name), trailing) for name, trailing in self.batched.items())
        return self._with(**{name: function(value, n) for name, value, n in tensors if value is not None})

    def _same_kind(self, other: "Settings") -> bool:
        """Whether the two can share a batch."""
        return type(self) is type(other) and self._traits() == other._traits()

    def _traits(self) -> dict[str, Any]:
        """What a batch has only once: the shapes of its tensors, and every other plain attribute."""
        traits = {
            name: _plain(value)
            for name, value in vars(self).items()
            if name[0] != "_" and name not in self.batched and _is_plain(value)
        }
        for name, trailing in self.batched.items():
            values = getattr(self, name)
            traits[name] = None if values is None else values.shape[values.ndim - trailing :]
        return traits | {name: getattr(self, name) for name in self._shared}

    def _with(self, **changes: Any) -> Self:
        if not changes:
            return self
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def settings_from_config(what: str, config: Any, base: type[Kind], kinds: Mapping[str, Any]) -> Kind:
    """One of `kinds` from its name and arguments, or a subclass of `base` from its class path."""
    if isinstance(config, base):
        return config
    if not isinstance(config, str | Mapping):
        raise TypeError(f"{what} must be an instance of {base.__name__}, or its name, not {config!r:.60}")
    settings: dict[str, Any] = {"name": config} if isinstance(config, str) else dict(config)
    if "class_path" in settings:
        if not issubclass(kind := import_class(settings["class_path"]), base):
            raise TypeError(f"{settings['class_path']} must be a subclass of {base.__name__}")
        return instantiate(kind, init_args_of(settings))
    name = one_of(what, str(settings.pop("name", None)).replace("-", "_"), tuple(kinds))
    signature = inspect.signature(kinds[name])
    try:
        signature.bind(**settings)
    except TypeError:
        raise ValueError(
            f"the {what} {name} takes {', '.join(signature.parameters) or 'no settings'}, "
            f"but got {', '.join(map(str, settings)) or 'none'}"
        ) from None
    if isinstance(path := settings.get("function"), str):
        try:
            settings["function"] = pkgutil.resolve_name(path)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"cannot import the {what}'s function {path!r}: {error}") from error
    return kinds[name](**settings)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, numbers.Number | str) for item in value)
    return isinstance(value, numbers.Number | str | Tensor | np.ndarray)


def _plain(value: Any) -> Any:
    """Numbers without the axes that only broadcasting made, and a function's dotted path."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Tensor):
        if value.is_meta:
            return f"meta {list(value.shape)}"
        while value.ndim and len(value) and value.stride(0) == 0:
            value = value[0]
        return value.tolist()
    if isinstance(value, tuple):
        return list(value)
    return _function_path(value) if callable(value) else value


def _function_path(function: Callable[..., Any]) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"
