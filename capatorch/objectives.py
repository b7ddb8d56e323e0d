"""What is wanted of the currents. Each objective is a function of the secrecy rates and the total power."""

import copy
import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.arguments import TensorLike, broadcast, one_of, require, to_tensor, to_tensor_like
from capatorch._utils.batching import BatchMap

__all__ = [
    "Custom",
    "EnergyEfficiency",
    "MaxMin",
    "MinPower",
    "Objective",
    "ProportionalFair",
    "SumRate",
    "from_config",
]


class Objective(ABC):
    """The base of the objectives. For one of your own, use `Custom`."""

    name: ClassVar[str]
    # The tensors that follow a problem's batch, and how many of their last axes do not.
    _batched: ClassVar[dict[str, int]] = {}
    _reads_power: ClassVar[bool] = False
    # Whether it is pointless to leave a user out; None if that is not known.
    _serves_everyone: ClassVar[bool | None] = False
    # Whether the iteration asks for `_margins`, in place of `_slopes`.
    _has_kinks: ClassVar[bool] = False
    # Set in the problem that `Solver.solve` gets, whose budget is 1: that budget in the user's units.
    _power_unit: Tensor | None = None

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        """What is maximised [...], from rates and weights [..., K] and the total power [...]."""
        return self._value(secrecy_rates, self._in_users_units(power), weights)

    def missed(self, secrecy_rates: Tensor) -> Tensor | None:
        """[...], where these rates break a constraint of the objective; None if it has none."""
        return None

    def config(self) -> dict[str, Any]:
        """The settings that `from_config` builds this objective from."""
        return {"name": self.name} | {name: _plain(getattr(self, name)) for name in self._batched}

    def __repr__(self) -> str:
        settings = (f"{name}={value!r:.60}" for name, value in self.config().items() if name != "name")
        return f"{type(self).__name__}({', '.join(settings)})"

    @abstractmethod
    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor: ...

    def _wanted(self, weights: Tensor) -> Tensor:
        """[..., K], the users whose rates matter."""
        return weights > 0

    def _floors(self) -> Tensor | None:
        """[..., K], the rates that must be reached, if any."""
        return None

    def _slopes(self, rates: Tensor, power: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `value` at positive rates, and its derivatives in the rates [..., K] and the power [...]."""
        value, pull_back = torch.func.vjp(partial(self.value, weights=weights), rates, power)[:2]
        on_rates, on_power = pull_back(torch.ones_like(value))
        return value, on_rates, on_power

    def _margins(
        self, rates: Tensor, power: Tensor, weights: Tensor, sensitivity: Tensor, usual_power: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Terms [..., K + 1] whose least is to be raised, and their derivatives, zero for no term.

        Term k depends on rate k alone, and the last on the power. Each is scaled to move by about 1
        when a power near `usual_power` grows e-fold, which moves the rates by `sensitivity` [..., K].
        """
        raise NotImplementedError

    def _in_users_units(self, power: Tensor) -> Tensor:
        return power if self._power_unit is None else power * self._power_unit

    def _fit(self, batch: Sequence[int], num_users: int, like: Tensor) -> Self:
        """With its tensors in the batch shape, precision and device of a problem."""
        fitted = self
        for name, trailing in self._batched.items():
            meaning = "its last axis runs over users" if trailing else "one for each problem"
            values = to_tensor_like(name, getattr(self, name), like)
            fitted = fitted._with(name, broadcast(name, values, (*batch, *[num_users] * trailing), meaning))
        return fitted

    def _map(self, function: BatchMap) -> Self:
        mapped = self
        for name, trailing in self._batched.items():
            mapped = mapped._with(name, function(getattr(self, name), trailing))
        if self._power_unit is not None:
            mapped = mapped._with("_power_unit", function(self._power_unit, 0))
        return mapped

    def _at_unit_budget(self, budget: Tensor) -> Self:
        if not self._reads_power:
            return self
        return self._with("_power_unit", budget if self._power_unit is None else budget * self._power_unit)

    def _same_kind(self, other: "Objective") -> bool:
        return type(self) is type(other)

    def _with(self, name: str, value: Tensor) -> Self:
        changed = copy.copy(self)
        setattr(changed, name, value)
        return changed


class SumRate(Objective):
    r"""The weighted secrecy sum-rate $\sum_k \alpha_k R_k$: the paper's objective (13a), and the default.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([2.0, 1.0])
        >>> ct.objectives.SumRate().value(rates, power, weights)
        tensor(6.)
    """

    name = "sum_rate"

    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return (weights * secrecy_rates).sum(-1)

    def _slopes(self, rates: Tensor, power: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.value(rates, power, weights), weights, torch.zeros_like(power)


class MaxMin(Objective):
    r"""The worst user's rate, $\min_k R_k / \alpha_k$.

    At the optimum the rates stand in the ratio of the weights. A user of weight zero does not count.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([2.0, 1.0])
        >>> ct.objectives.MaxMin().value(rates, power, weights)
        tensor(0.5000)
    """

    name = "max_min"
    _serves_everyone = _has_kinks = True

    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        counts = weights > 0
        worst = torch.where(counts, secrecy_rates / weights.where(counts, 1.0), torch.inf).amin(-1)
        return worst.where(counts.any(-1), 0.0)

    def _margins(
        self, rates: Tensor, power: Tensor, weights: Tensor, sensitivity: Tensor, usual_power: Tensor
    ) -> tuple[Tensor, Tensor]:
        slopes = (weights > 0) / weights.where(weights > 0, 1.0)
        unit = (slopes * sensitivity).amax(-1, keepdim=True)
        slopes = slopes / unit.where(unit > 0, 1.0)
        return pad(rates * slopes, (0, 1)), pad(slopes, (0, 1))


class ProportionalFair(Objective):
    r"""The weighted geometric mean of the rates, $\prod_k R_k^{\alpha_k / \sum \alpha}$, in bit/s/Hz.

    It has the optimum of $\sum_k \alpha_k \log R_k$, and is zero where that would be $-\infty$.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([1.0, 1.0])
        >>> ct.objectives.ProportionalFair().value(rates, power, weights)
        tensor(2.)
    """

    name = "proportional_fair"
    _serves_everyone = True

    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        starved, total = secrecy_rates == 0, weights.sum(-1)
        logarithm = (weights * secrecy_rates.where(~starved, 1.0).log()).sum(-1) / total.where(total > 0, 1.0)
        return logarithm.exp() * ((total > 0) & ~(starved & (weights > 0)).any(-1))

    def _slopes(self, rates: Tensor, power: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, total = self.value(rates, power, weights), weights.sum(-1)
        on_rates = (value / total.where(total > 0, 1.0)).unsqueeze(-1) * weights / rates
        return value, on_rates, torch.zeros_like(power)


class EnergyEfficiency(Objective):
    r"""The weighted secrecy sum-rate for each unit of power, $\sum_k \alpha_k R_k / (p + p_c)$.

    The budget is an upper bound on the transmit power $p$, and the optimum may leave some of it unused.

    Args:
        circuit_power: $p_c$, in the units of the budget. It broadcasts to the batch.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([2.0, 1.0])
        >>> ct.objectives.EnergyEfficiency(circuit_power=1.0).value(rates, power, weights)
        tensor(1.5000)
    """

    name = "energy_efficiency"
    _batched: ClassVar = {"circuit_power": 0}
    _reads_power = True

    def __init__(self, *, circuit_power: TensorLike) -> None:
        self.circuit_power = to_tensor("circuit_power", circuit_power)
        holds = self.circuit_power.isfinite() & (self.circuit_power > 0)
        require("circuit_power", holds, "must be positive and finite")

    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return (weights * secrecy_rates).sum(-1) / (power + self.circuit_power.to(power))

    def _slopes(self, rates: Tensor, power: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = self.value(rates, power, weights)
        consumed = self._in_users_units(power) + self.circuit_power.to(power)
        return value, weights / consumed.unsqueeze(-1), -self._in_users_units(value / consumed)


class MinPower(Objective):
    r"""The least transmit power $p$ with $R_k \ge$ `floors` for every user. Its value is $-p$.

    Weights play no part. Where a solver's currents miss a floor they are still within the budget, and the
    sample gets `Status.INFEASIBLE`. That is no proof that no currents could meet the floors.

    Args:
        floors: secrecy rates in bit/s/Hz. They broadcast to [..., K].

    Examples:
        >>> floors = ct.objectives.MinPower([[1.0], [40.0]])
        >>> problem = ct.FadingScenario(num_users=2).sample(2).replace(objective=floors)
        >>> [ct.Status(code).name for code in ct.AcceleratedFP()(problem).status.tolist()]
        ['CONVERGED', 'INFEASIBLE']
    """

    name = "min_power"
    _batched: ClassVar = {"floors": 1}
    _reads_power = _serves_everyone = _has_kinks = True

    def __init__(self, floors: TensorLike) -> None:
        self.floors = to_tensor("floors", floors)
        require("floors", self.floors.isfinite() & (self.floors >= 0), "must be finite and not negative")

    def missed(self, secrecy_rates: Tensor) -> Tensor:
        slack = 1e-7 if secrecy_rates.dtype == torch.float64 else 1e-4
        return (secrecy_rates < self.floors.to(secrecy_rates) * (1 - slack)).any(-1)

    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return -power

    def _wanted(self, weights: Tensor) -> Tensor:
        return self.floors > 0

    def _floors(self) -> Tensor:
        return self.floors

    def _margins(
        self, rates: Tensor, power: Tensor, weights: Tensor, sensitivity: Tensor, usual_power: Tensor
    ) -> tuple[Tensor, Tensor]:
        # The method of centres: all terms are zero once no less power than the usual one meets the floors.
        floors = self.floors.where(self.floors > 0, 1.0)
        slopes = (self.floors > 0) * -math.log(2) / torch.expm1(-math.log(2) * floors)
        saving, power = (usual_power / power).log().unsqueeze(-1), power.unsqueeze(-1)
        return torch.cat([(rates - floors) * slopes, saving], -1), torch.cat([slopes, -1 / power], -1)


class Custom(Objective):
    """A differentiable function of your own, to maximise within the budget. Weights play no part.

    Args:
        function: maps the secrecy rates [..., K] in bit/s/Hz and the total power [...], in the units of
            the budget, to [...]. Solvers call it on parts and copies of the batch, so it must treat
            every sample alike. A sample on which it gives NaN gets `Status.FAILED`. It should be
            smooth where the rates are positive: on a kink such as `amin` the solvers stall, and say
            `Status.ITERATION_LIMIT`.

    Examples:
        >>> rate_less_cost = ct.objectives.Custom(lambda rates, power: rates.sum(-1) - 0.1 * power)
        >>> problem = ct.FadingScenario().sample(4).replace(objective=rate_less_cost)
        >>> ct.RZF()(problem).value.shape
        torch.Size([4])
    """

    name = "custom"
    _reads_power = True
    _serves_everyone = None

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable as function(secrecy_rates, power), not {function!r}")
        self.function = function

    def config(self) -> dict[str, Any]:
        named = self.function if hasattr(self.function, "__qualname__") else type(self.function)
        return {"name": self.name, "function": f"{named.__module__}.{named.__qualname__}"}

    def _wanted(self, weights: Tensor) -> Tensor:
        return torch.ones_like(weights, dtype=torch.bool)

    def _same_kind(self, other: Objective) -> bool:
        return isinstance(other, Custom) and self.function == other.function

    def _value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        value = self.function(secrecy_rates, power)
        if not isinstance(value, Tensor) or not value.is_floating_point():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"a Custom objective must return a real tensor, not {found}")
        if value.shape != power.shape:
            raise ValueError(
                f"a Custom objective must return one value for each problem, shape {list(power.shape)}, "
                f"not {list(value.shape)}; reduce over the users, as in secrecy_rates.sum(-1)"
            )
        return value.to(power.dtype)


SUM_RATE = SumRate()
KINDS: dict[str, Callable[..., Objective]] = {
    kind.name: kind for kind in (SumRate, MaxMin, ProportionalFair, EnergyEfficiency, MinPower, Custom)
}
SETTINGS = {"energy_efficiency": {"circuit_power"}, "min_power": {"floors"}, "custom": {"function"}}


def from_config(config: Objective | str | Mapping[str, Any]) -> Objective:
    """An objective from its name, or from a mapping of its `name` and arguments.

    The `function` of a "custom" one may be a dotted path, which is imported.

    Examples:
        >>> ct.objectives.from_config({"name": "min_power", "floors": 1.5})
        MinPower(floors=1.5)
    """
    if isinstance(config, Objective):
        return config
    if not isinstance(config, str | Mapping):
        raise TypeError(f"objective must be one such as objectives.MaxMin(), or its name, not {config!r:.60}")
    settings: dict[str, Any] = {"name": config} if isinstance(config, str) else dict(config)
    name = one_of("objective", str(settings.pop("name", None)).replace("-", "_"), tuple(KINDS))
    needed = SETTINGS.get(name, set())
    if settings.keys() != needed:
        raise ValueError(
            f"the objective {name} takes {', '.join(needed) or 'no settings'}, "
            f"but got {', '.join(map(str, settings)) or 'none'}"
        )
    if isinstance(path := settings.get("function"), str):
        try:
            settings["function"] = pkgutil.resolve_name(path)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"cannot import the objective's function {path!r}: {error}") from error
    return KINDS[name](**settings)


def _plain(values: Tensor) -> Any:
    """Numbers, without the axes that only broadcasting made."""
    while values.ndim and len(values) and values.stride(0) == 0:
        values = values[0]
    return values.tolist()
