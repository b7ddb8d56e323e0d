"""What is wanted of the currents. Each objective is a function of the secrecy rates and the total power."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, require, to_tensor
from capatorch._utils.batching import BatchMap
from capatorch._utils.limits import FLOOR_SLACK
from capatorch._utils.settings import Settings, settings_from_config
from capatorch._utils.tensors import identity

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


Value = Callable[[Any, Tensor, Tensor, Tensor], Tensor]
Slopes = tuple[Tensor, Tensor, Tensor]


class Objective(Settings):
    """The base of the objectives. A subclass writes `value`; the other members only help the solvers.

    A subclass that changes the `value` of a built-in objective gets the defaults below for those members,
    since its parent's describe another function. `Custom` is shorter for a plain function.

    Attributes:
        batched: the attributes that are tensors with a value for each problem, and how many axes each has
            after those of the batch: 0, or 1 for an axis over the users.
        serves_everyone: True if the value is worthless once a user is left out, False if leaving users out
            can pay, and None if solvers should try both.
        reads_power: whether `value` depends on the power.

    Examples:
        >>> class RootSum(ct.objectives.Objective):
        ...     def value(self, secrecy_rates, power, weights):
        ...         return (weights * (secrecy_rates + 0.01).sqrt()).sum(-1)
        >>> ct.AcceleratedFP()(ct.FadingScenario().sample(2).replace(objective=RootSum())).value.shape
        torch.Size([2])
    """

    serves_everyone: ClassVar[bool | None] = None
    reads_power: ClassVar[bool] = True
    # Set in the problem that `Solver.solve` gets, whose budget is 1: that budget in the user's units.
    _power_unit: Tensor | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        written = vars(cls).keys() & {"value", "_value", "terms", "slopes"}
        outdated = {"slopes"} if "terms" in written else set()
        if written & {"value", "_value"}:
            outdated = {"terms", "slopes", "wanted", "serves_everyone", "reads_power"}
        for name in outdated - vars(cls).keys():
            setattr(cls, name, vars(Objective)[name])
        # The releases' subclasses wrote `_value`.
        if value := vars(cls).get("value", vars(cls).get("_value")):
            cls.value = _with_power_in_users_units(value)  # type: ignore[method-assign, assignment]

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        """What is maximised [...], from rates and weights [..., K] and the total power [...].

        It must be smooth where the rates are positive. If it is the least of several smooth terms, write
        `terms` too.
        """
        raise NotImplementedError(f"{type(self).__name__} must define value(secrecy_rates, power, weights)")

    def terms(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        """Smooth terms [..., n] whose least rises and falls with `value`. One that is infinite is ignored."""
        return self.value(secrecy_rates, power, weights).unsqueeze(-1)

    def slopes(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Slopes:
        """The `terms`, and their derivatives in the rates [..., n, K] and the power [..., n].

        By default from autograd. Writing them by hand only saves time.
        """
        function = functools.partial(self.terms, weights=weights)
        terms, pull_back = torch.func.vjp(function, secrecy_rates, power)[:2]
        each = [pull_back(row.expand_as(terms)) for row in identity(terms.shape[-1], terms)]
        return terms, torch.stack([pair[0] for pair in each], -2), torch.stack([pair[1] for pair in each], -1)

    def wanted(self, weights: Tensor) -> Tensor:
        """[..., K], the users whose rates matter."""
        return torch.ones_like(weights, dtype=torch.bool)

    def rate_floors(self) -> Tensor | None:
        """[..., K], the secrecy rates that must be reached, if any."""
        return None

    def missed(self, secrecy_rates: Tensor) -> Tensor | None:
        """[...], where these rates miss one of the `rate_floors`; None if there are none."""
        if (floors := self.rate_floors()) is None:
            return None
        return (secrecy_rates < floors.to(secrecy_rates) * (1 - FLOOR_SLACK[secrecy_rates.dtype])).any(-1)

    @property
    def _is_sum_rate(self) -> bool:
        """Whether it is `SumRate`, or a subclass that changes nothing that a solver reads."""
        kind, hooks = type(self), ("value", "rate_floors", "missed")
        return kind is SumRate or all(getattr(kind, name) is getattr(SumRate, name) for name in hooks)

    def _fit(self, batch: Sequence[int], num_users: int, like: Tensor) -> Self:
        by_user = (num_users,), "its last axis runs over users"
        return self._broadcast(batch, like, {name: by_user for name, n in self.batched.items() if n == 1})

    def _map(self, function: BatchMap) -> Self:
        mapped = super()._map(function)
        return mapped if self._power_unit is None else mapped._with(_power_unit=function(self._power_unit, 0))

    def _at_unit_budget(self, budget: Tensor) -> Self:
        if not self.reads_power:
            return self
        return self._with(_power_unit=budget if self._power_unit is None else budget * self._power_unit)


def _with_power_in_users_units(value: Value) -> Value:
    """`Solver.solve` works at a unit budget, while `value` is written for the caller's units."""

    @functools.wraps(value)
    def converted(self: Objective, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        if self._power_unit is None:
            return value(self, secrecy_rates, power, weights)
        return value(self._with(_power_unit=None), secrecy_rates, power * self._power_unit, weights)

    return converted


class SumRate(Objective):
    r"""The weighted secrecy sum-rate $\sum_k \alpha_k R_k$: the paper's objective (13a), and the default.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([2.0, 1.0])
        >>> ct.objectives.SumRate().value(rates, power, weights)
        tensor(6.)
    """

    name = "sum_rate"
    serves_everyone = reads_power = False

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return (weights * secrecy_rates).sum(-1)

    def wanted(self, weights: Tensor) -> Tensor:
        return weights > 0

    def slopes(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Slopes:
        terms = self.terms(secrecy_rates, power, weights)
        return terms, weights.unsqueeze(-2), torch.zeros_like(terms)


class MaxMin(Objective):
    r"""The worst user's rate, $\min_k R_k / \alpha_k$.

    At the optimum the rates stand in the ratio of the weights. A user of weight zero does not count.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([2.0, 1.0])
        >>> ct.objectives.MaxMin().value(rates, power, weights)
        tensor(0.5000)
    """

    name = "max_min"
    serves_everyone, reads_power = True, False

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return MaxMin.terms(self, secrecy_rates, power, weights).amin(-1).where((weights > 0).any(-1), 0.0)

    def terms(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return torch.where(weights > 0, secrecy_rates / weights.where(weights > 0, 1.0), torch.inf)

    def wanted(self, weights: Tensor) -> Tensor:
        return weights > 0

    def slopes(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Slopes:
        terms = self.terms(secrecy_rates, power, weights)
        on_rates = torch.diag_embed((weights > 0) / weights.where(weights > 0, 1.0))
        return terms, on_rates, torch.zeros_like(terms)


class ProportionalFair(Objective):
    r"""The weighted geometric mean of the rates, $\prod_k R_k^{\alpha_k / \sum \alpha}$, in bit/s/Hz.

    It has the optimum of $\sum_k \alpha_k \log R_k$, and is zero where that would be $-\infty$.

    Examples:
        >>> rates, power, weights = torch.tensor([1.0, 4.0]), torch.tensor(3.0), torch.tensor([1.0, 1.0])
        >>> ct.objectives.ProportionalFair().value(rates, power, weights)
        tensor(2.)
    """

    name = "proportional_fair"
    serves_everyone, reads_power = True, False

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        starved, total = secrecy_rates == 0, weights.sum(-1)
        logarithm = (weights * secrecy_rates.where(~starved, 1.0).log()).sum(-1) / total.where(total > 0, 1.0)
        return logarithm.exp() * ((total > 0) & ~(starved & (weights > 0)).any(-1))

    def wanted(self, weights: Tensor) -> Tensor:
        return weights > 0

    def slopes(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Slopes:
        terms, total = self.terms(secrecy_rates, power, weights), weights.sum(-1, keepdim=True)
        on_rates = terms / total.where(total > 0, 1.0) * weights / secrecy_rates
        return terms, on_rates.unsqueeze(-2), torch.zeros_like(terms)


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
    batched: ClassVar = {"circuit_power": 0}
    serves_everyone = False

    def __init__(self, *, circuit_power: TensorLike) -> None:
        self.circuit_power = to_tensor("circuit_power", circuit_power)
        holds = self.circuit_power.isfinite() & (self.circuit_power > 0)
        require("circuit_power", holds, "must be positive and finite")

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return (weights * secrecy_rates).sum(-1) / (power + self.circuit_power.to(power))

    def wanted(self, weights: Tensor) -> Tensor:
        return weights > 0

    def slopes(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Slopes:
        terms = self.terms(secrecy_rates, power, weights)
        consumed = (power + self.circuit_power.to(power)).unsqueeze(-1)
        return terms, (weights / consumed).unsqueeze(-2), -terms / consumed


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
    batched: ClassVar = {"floors": 1}
    serves_everyone = True

    def __init__(self, floors: TensorLike) -> None:
        self.floors = to_tensor("floors", floors)
        require("floors", self.floors.isfinite() & (self.floors >= 0), "must be finite and not negative")

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        return -power

    def terms(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
        # The least power may be any number of decades below the budget.
        return -power.log().unsqueeze(-1)

    def wanted(self, weights: Tensor) -> Tensor:
        return self.floors > 0

    def slopes(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Slopes:
        terms = self.terms(secrecy_rates, power, weights)
        return terms, torch.zeros_like(secrecy_rates).unsqueeze(-2), -1 / power.unsqueeze(-1)

    def rate_floors(self) -> Tensor:
        return self.floors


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
    _shared = ("function",)

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable as function(secrecy_rates, power), not {function!r}")
        self.function = function

    def value(self, secrecy_rates: Tensor, power: Tensor, weights: Tensor) -> Tensor:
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

    The `function` of a "custom" one may be a dotted path, which is imported. A class of your own is given
    by its `class_path` and `init_args`.

    Examples:
        >>> ct.objectives.from_config({"name": "min_power", "floors": 1.5})
        MinPower(floors=1.5)
    """
    return settings_from_config("objective", config, Objective, KINDS)
