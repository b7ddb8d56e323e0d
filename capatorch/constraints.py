"""Limits and floors beside the total budget. Give a problem any number as `constraints=[...]`.

Returned currents never break an upper limit of a built-in constraint, since scaling down always keeps it.
A sample that misses any other bound gets `Status.INFEASIBLE`.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, common_batch, require, require_finite, to_tensor
from capatorch._utils.batching import BatchMap
from capatorch._utils.limits import FLOOR_SLACK, MAX_RECEIVERS, check_limit
from capatorch._utils.settings import Settings, settings_from_config
from capatorch._utils.tensors import abs2
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.validation import check_points
from capatorch.transmission import Transmission, num_panels

if TYPE_CHECKING:
    from capatorch.problem import Problem

__all__ = [
    "Constraint",
    "Custom",
    "PerAntenna",
    "PerGroup",
    "ReceivedPower",
    "SecrecyRate",
    "Usage",
    "from_config",
]

Level = TensorLike | str


class Usage(NamedTuple):
    """What some currents make of one constraint: its `value` [..., J], and the bounds on it."""

    value: Tensor
    at_most: Tensor | None
    at_least: Tensor | None

    @property
    def share(self) -> Tensor:
        """[..., J], the value over its upper limit or, if it has none, over its floor."""
        bound = self.at_least if self.at_most is None else self.at_most
        assert bound is not None
        return self.value / bound

    @property
    def met(self) -> Tensor:
        """[...], whether every bound holds, to within rounding."""
        slack, holds = FLOOR_SLACK[self.value.dtype], ~self.value.isnan()
        if self.at_most is not None:
            holds = holds & (self.value <= self.at_most + slack * self.at_most.abs())
        if self.at_least is not None:
            holds = holds & (self.value >= self.at_least - slack * self.at_least.abs())
        return holds.all(-1)


class Signals(NamedTuple):
    """What a constraint may measure: the currents, their `fields` [..., N, S] and the rates [..., K]."""

    problem: Problem
    transmission: Transmission
    fields: Tensor
    secrecy_rates: Tensor


class Constraint(Settings):
    """The base of the constraints. A subclass writes `measure`, and hands its bounds to this class.

    Args:
        at_most: broadcasts to [..., J], where J is 1 for a single value. So one for each drop is [..., 1].
        at_least: the same.

    Attributes:
        batched: the attributes that are tensors with a value for each problem, and how many axes each has
            after those of the batch. List here any data of a drop's own, since solvers cut and repeat the
            batch.

    Examples:
        >>> class FirstUsersPower(ct.constraints.Constraint):
        ...     def measure(self, precoder, fields):
        ...         return precoder[..., 0].abs().square().sum(-1)
        >>> problem = ct.FadingScenario().sample(2).replace(constraints=[FirstUsersPower(at_most=0.01)])
        >>> ct.AcceleratedFP()(problem).constraint_usage()[0].met
        tensor([True, True])
    """

    batched: ClassVar[dict[str, int]] = {"at_most": 1, "at_least": 1}
    at_most: Any = None
    at_least: Any = None
    # Whether it measures a power, so that scaling the currents down keeps its upper limit.
    _is_power: ClassVar[bool] = False
    # Set in the problem that `Solver.solve` gets: the roots of the caller's budget [B] and noise [B, N].
    _units: tuple[Tensor, Tensor] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__ != __name__:
            cls.batched = {"at_most": 1, "at_least": 1} | cls.batched

    def __init__(self, *, at_most: TensorLike | None = None, at_least: TensorLike | None = None) -> None:
        if at_most is None and at_least is None:
            raise ValueError(f"{type(self).__name__} needs at_most, at_least or both")
        self.at_most, self.at_least = _bound("at_most", at_most), _bound("at_least", at_least)
        self._check_bounds()

    def measure(self, precoder: Tensor, fields: Tensor) -> Tensor:
        """What is bounded, [...] or [..., J]: a smooth function that treats every sample alike.

        Args:
            precoder: [..., M, S], the users' streams and then the noise's. A continuous aperture has it in
                some orthonormal basis, so there only its columns' inner products have a meaning.
            fields: [..., N, S], each stream at each of the problem's receivers.
        """
        raise NotImplementedError(f"{type(self).__name__} must define measure(precoder, fields)")

    def _usage(self, signals: Signals) -> Usage:
        value = self._measure_in_users_units(signals.transmission.coordinates(), signals.fields)
        return Usage(value, self.at_most, self.at_least)

    def _measure_in_users_units(self, precoder: Tensor, fields: Tensor) -> Tensor:
        if self._units is not None:
            precoder, fields = precoder * self._units[0][..., None, None], fields * self._units[1][..., None]
        try:
            value, batch = self.measure(precoder, fields), fields.shape[:-2]
        except RuntimeError as error:
            error.add_note(
                "Solvers call a constraint on parts and copies of the batch, in the problem's precision. For "
                "data of each drop's own, subclass Constraint and list the attribute in `batched`."
            )
            raise
        if not isinstance(value, Tensor) or not value.is_floating_point():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"a constraint of your own must return a real tensor, not {found}")
        if batch not in (value.shape, value.shape[:-1]):
            raise ValueError(
                f"a constraint of your own must return shape {list(batch)}, or that with one more axis, "
                f"not {list(value.shape)}"
            )
        value = (value.unsqueeze(-1) if value.shape == batch else value).to(fields.real.dtype)
        for name in "at_most", "at_least":
            if (bound := getattr(self, name)) is not None and bound.shape[-1] not in (1, value.shape[-1]):
                raise ValueError(
                    f"{name} has {bound.shape[-1]} entries on its last axis, but the constraint measures "
                    f"{value.shape[-1]} for each problem; a bound for each problem has shape [..., 1]"
                )
        return value

    def _check_bounds(self) -> None:
        if isinstance(self.at_most, Tensor) and isinstance(self.at_least, Tensor):
            common_batch({"at_most": self.at_most.shape, "at_least": self.at_least.shape})
            require("at_least", self.at_least.to(self.at_most) <= self.at_most, "must not be above at_most")

    def _fit(self, problem: Problem) -> Self:
        """Checked against `problem`, and with its tensors in that one's batch shape."""
        if problem.links is None:
            raise TypeError(
                f"{type(self).__name__} needs positions or channels, but this problem has only a Gram "
                "matrix: build it with from_channels(problem.channels, ...)"
            )
        return self._broadcast(problem.batch_shape, problem.gram, {})

    def _at_unit_scale(self, problem: Problem, basis: Transmission | None) -> Constraint:
        """For the precoder at a unit budget in `basis`, or on the antennas if that is None."""
        budget, noise = self._units or (1.0, 1.0)
        return self._with(_units=(budget * problem.power.sqrt(), noise * problem.noise.sqrt()))

    def _map(self, function: BatchMap) -> Self:
        mapped = super()._map(function)
        if self._units is None:
            return mapped
        return mapped._with(_units=(function(self._units[0], 0), function(self._units[1], 1)))


class _BuiltIn(Constraint):
    """Solvers know these by their type, so a subclass cannot change what one measures."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "measure" in vars(cls):
            raise TypeError(f"{cls.__name__} measures something else than its parent: subclass Constraint")

    def _in_units(self, problem: Problem, kind: Literal["power", "noise"], *names: str) -> Self:
        """With the bounds that were given as text read in the problem's units."""
        texts = {name: value for name in names if isinstance(value := getattr(self, name), str)}
        read = self._with(**{k: _power(k, problem._level(k, text, kind)) for k, text in texts.items()})
        read._check_bounds()
        return read


class PerGroup(_BuiltIn):
    """A limit on the power of each group of antennas, such as the stations of a cell-free network.

    Args:
        power: in the units of the budget. It broadcasts to [..., groups], in the order of the labels' values.
        labels: a whole number for each antenna. Leave it out for a group for each of `Panels`.

    Examples:
        >>> stations = ct.constraints.PerGroup([1.0, 4.0], labels=[0, 0, 1])
        >>> problem = ct.Problem.from_channels([[1, 0, 1]], power=9.0, noise=1.0, constraints=[stations])
        >>> ct.AcceleratedFP()(problem).constraint_usage()[0].value.round()
        tensor([1., 4.], dtype=torch.float64)
    """

    name = "per_group"
    batched: ClassVar = {"power": 1}
    _shared: ClassVar[tuple[str, ...]] = ("labels",)
    _is_power = True

    def __init__(self, power: Level, labels: Sequence[int] | None = None) -> None:
        self.power, self.labels = _power("power", power), None if labels is None else _labels(labels)

    def _groups(self, problem: Problem) -> list[int] | None:
        """Each antenna's group, counted from 0; None for continuous panels."""
        ports = problem._num_ports
        if self.labels is None:
            if not num_panels(problem.links):
                raise ValueError("PerGroup needs labels, one for each antenna, unless the array is a Panels")
            if ports is None:
                return None
            panels = problem.links.array.panels  # type: ignore[union-attr]
            return [index for index, panel in enumerate(panels) for _ in range(panel.num_ports)]
        if ports is None:
            raise TypeError(
                f"PerGroup has labels for antennas, but {_without_antennas(problem)}. Continuous apertures "
                "take it as Panels, without labels"
            )
        if len(self.labels) != ports:
            raise ValueError(
                f"PerGroup has {len(self.labels)} labels for {ports} antennas: give one for each"
            )
        order = {label: index for index, label in enumerate(sorted(set(self.labels)))}
        return [order[label] for label in self.labels]

    def _fit(self, problem: Problem) -> Self:
        groups = self._groups(problem)
        count = num_panels(problem.links) if groups is None else max(groups) + 1
        meaning = f"its last axis runs over {'antennas' if isinstance(self, PerAntenna) else 'groups'}"
        fitted = self._in_units(problem, "power", "power")
        return fitted._broadcast(problem.batch_shape, problem.gram, {"power": ((count,), meaning)})

    def _usage(self, signals: Signals) -> Usage:
        if (groups := self._groups(signals.problem)) is None:
            return Usage(signals.transmission.panel_powers(), self.power, None)
        powers = abs2(signals.transmission.precoder()).sum(-1)
        index = torch.tensor(groups, device=powers.device)
        totals = powers.new_zeros(*powers.shape[:-1], max(groups) + 1).index_add(-1, index, powers)
        return Usage(totals, self.power, None)

    def _at_unit_scale(self, problem: Problem, basis: Transmission | None) -> Constraint:
        groups = self._groups(problem)
        if groups is None:
            assert basis is not None
            size = basis.amplitudes.shape[-1]
            groups = [column * num_panels(problem.links) // size for column in range(size)]
        return self._with(power=self.power / problem.power.unsqueeze(-1), labels=tuple(groups))


class PerAntenna(PerGroup):
    """A limit on the power of each antenna, all streams together.

    Args:
        power: in the units of the budget. It broadcasts to [..., M].

    Examples:
        >>> limits = [ct.constraints.PerAntenna(1.0)]
        >>> problem = ct.Problem.from_channels([[2, 1j]], power=9.0, noise=1.0, constraints=limits)
        >>> ct.AcceleratedFP()(problem).precoder().abs().round()  # equal-gain transmission
        tensor([[1.],
                [1.]], dtype=torch.float64)
    """

    name = "per_antenna"
    _shared = ()

    def __init__(self, power: Level) -> None:
        super().__init__(power)

    def _groups(self, problem: Problem) -> list[int]:
        if problem._num_ports is None:
            raise TypeError(
                f"PerAntenna needs antennas, but {_without_antennas(problem)}. Use from_channels or a "
                "DiscreteArray, or PerGroup on Panels"
            )
        return list(range(problem._num_ports))


class ReceivedPower(_BuiltIn):
    """Bounds on the power that some probes receive, all streams together and without thermal noise.

    A probe is a receiver to protect, a target to sense or a harvester. It is always known exactly.

    Args:
        channels: [..., P, M], the probes' rows.
        positions: [..., P, 3] in metres, in their place, for a problem built from positions.
        at_most: in the units of the noise. It broadcasts to [..., P].
        at_least: the same.

    Examples:
        >>> quiet = ct.constraints.ReceivedPower(positions=[[0, 0, 20]], at_most=1e-4)
        >>> problem = ct.Scenario(power=1e-3).sample(2).replace(constraints=[quiet])
        >>> ct.RZF()(problem).constraint_usage()[0].met
        tensor([True, True])
    """

    name = "received_power"
    batched: ClassVar = {"channels": 2, "positions": 2, "at_most": 1, "at_least": 1}
    _is_power = True

    def __init__(
        self,
        *,
        channels: TensorLike | None = None,
        positions: TensorLike | None = None,
        at_most: Level | None = None,
        at_least: Level | None = None,
    ) -> None:
        if (channels is None) == (positions is None):
            raise ValueError("ReceivedPower needs either the probes' channels or their positions")
        if at_most is None and at_least is None:
            raise ValueError("ReceivedPower needs at_most, at_least or both")
        self.channels: Any = None if channels is None else _rows("channels", channels, "M")
        self.positions: Any = None if positions is None else _rows("positions", positions, "3")
        self.at_most = None if at_most is None else _power("at_most", at_most)
        self.at_least = None if at_least is None else _power("at_least", at_least)
        self._check_bounds()

    def config(self) -> dict[str, Any]:
        config = super().config()
        for name in {"channels", "positions"} & config.keys():
            rows = np.array(config[name], ndmin=2)
            # As text, since neither YAML nor JSON has complex numbers.
            config[name] = (rows.astype(str) if name == "channels" else rows).tolist()
        return config

    def _fit(self, problem: Problem) -> Self:
        rows = self.positions if self.channels is None else self.channels
        if self.channels is None:
            if not isinstance(problem.links, Geometry):
                raise TypeError(
                    "ReceivedPower has positions, but this problem was not built from positions: "
                    "give the probes' rows as channels=, on a problem built by from_channels"
                )
            check_points(problem.links, "the positions of ReceivedPower", rows)
        elif problem._num_ports is None:
            raise TypeError(
                f"ReceivedPower has channels, but {_without_antennas(problem)}. Use positions= with "
                "from_positions, or channels= with from_channels"
            )
        elif rows.shape[-1] != problem._num_ports:
            raise ValueError(
                f"the channels of ReceivedPower have {rows.shape[-1]} columns "
                f"for {problem._num_ports} antennas"
            )
        by_probe = rows.shape[-2:-1], "its last axis runs over the probes"
        fitted = self._in_units(problem, "noise", "at_most", "at_least")
        return fitted._broadcast(
            problem.batch_shape, problem.gram, {"at_most": by_probe, "at_least": by_probe}
        )

    def _probes(self, problem: Problem) -> Links:
        if self.channels is not None:
            return ChannelMatrix(self.channels)
        assert isinstance(problem.links, Geometry)
        return problem.links.probes(self.positions)

    def _usage(self, signals: Signals) -> Usage:
        fields = signals.transmission.fields_at(self._probes(signals.problem))
        return Usage(abs2(fields).sum(-1), self.at_most, self.at_least)

    def _at_unit_scale(self, problem: Problem, basis: Transmission | None) -> Constraint:
        probes = self._probes(problem)
        rows = probes.channels() if basis is None else basis.fields_at(probes)
        return self._with(channels=rows * problem.power.sqrt().view(-1, 1, 1), positions=None)


class SecrecyRate(_BuiltIn):
    """A floor on each user's secrecy rate, under any objective.

    Under uncertainty it applies to the mean rate or the outage rate, whichever the objective gets.

    Args:
        at_least: in bit/s/Hz. It broadcasts to [..., K], and zero is no floor.

    Examples:
        >>> floors = [ct.constraints.SecrecyRate(at_least=0.5)]
        >>> problem = ct.FadingScenario(num_users=3, power="20 dB").sample(2).replace(constraints=floors)
        >>> bool(ct.AcceleratedFP()(problem).secrecy_rates.min() >= 0.5)
        True
    """

    name = "secrecy_rate"
    batched: ClassVar = {"at_least": 1}

    def __init__(self, at_least: TensorLike) -> None:
        self.at_least = to_tensor("at_least", at_least)
        require(
            "at_least", self.at_least.isfinite() & (self.at_least >= 0), "must be finite and not negative"
        )

    def _fit(self, problem: Problem) -> Self:
        by_user = (problem.num_users,), "its last axis runs over users"
        return self._broadcast(problem.batch_shape, problem.gram, {"at_least": by_user})

    def _usage(self, signals: Signals) -> Usage:
        return Usage(signals.secrecy_rates, None, self.at_least)

    def _at_unit_scale(self, problem: Problem, basis: Transmission | None) -> Constraint:
        return self


class Custom(Constraint):
    """Bounds on a differentiable function of your own, such as a beam pattern or a Cramér-Rao bound.

    Nothing is known of how it scales, so a sample that breaks either bound gets `Status.INFEASIBLE`.

    Args:
        function: takes and returns what `Constraint.measure` does.
        at_most: broadcasts to [..., J], where J is 1 for a single value. So one for each drop is [..., 1].
        at_least: the same.
    """

    _shared = ("function",)

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        *,
        at_most: TensorLike | None = None,
        at_least: TensorLike | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable as function(precoder, fields), not {function!r}")
        super().__init__(at_most=at_most, at_least=at_least)
        self.function = function

    def measure(self, precoder: Tensor, fields: Tensor) -> Tensor:
        return self.function(precoder, fields)


KINDS: dict[str, Callable[..., Constraint]] = {
    kind.name: kind for kind in (PerAntenna, PerGroup, ReceivedPower, SecrecyRate, Custom)
}


def from_config(config: Constraint | Mapping[str, Any]) -> Constraint:
    """A constraint from a mapping of its `name` and arguments, or of `class_path` and `init_args`.

    Examples:
        >>> ct.constraints.from_config({"name": "per_antenna", "power": "20 dBm"})
        PerAntenna(power='20 dBm')
    """
    return settings_from_config("constraint", config, Constraint, KINDS)


def rate_floors(problem: Problem) -> Tensor | None:
    """[..., K], the highest floor that the objective or a constraint puts on each user; None without any."""
    floors = [each.at_least for each in problem.constraints if isinstance(each, SecrecyRate)]
    floors += [] if (own := problem.objective.rate_floors()) is None else [own.expand_as(problem.weights)]
    return torch.stack(floors).amax(0) if floors else None


def _bound(name: str, value: TensorLike | None) -> Tensor | None:
    if value is not None:
        require_finite(name, value := to_tensor(name, value))
    return value


def _power(name: str, value: Level) -> Any:
    """Text waits for the problem, which decides its unit."""
    if isinstance(value, str):
        return value
    values = to_tensor(name, value)
    require(name, values.isfinite() & (values > 0), "must be positive and finite")
    return values


def _rows(name: str, given: Any, width: str) -> Tensor:
    if name == "channels" and isinstance(given, list | tuple) and np.asarray(given).dtype.kind == "U":
        given = np.char.replace(np.char.replace(np.asarray(given), " ", ""), "i", "j").astype(complex)
    rows = to_tensor(name, given, allow_complex=name == "channels")
    if rows.ndim < 2 or 0 in rows.shape[-2:] or width not in ("M", str(rows.shape[-1])):
        raise ValueError(
            f"{name} must have shape [..., P, {width}], a row for each probe, not {list(rows.shape)}"
        )
    check_limit("probes", rows.shape[-2], MAX_RECEIVERS)
    require_finite(name, rows)
    return rows.to(rows.dtype.to_complex()) if name == "channels" else rows


def _labels(given: Any) -> tuple[int, ...]:
    labels = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    if not isinstance(labels, list | tuple | range) or not all(
        isinstance(x, numbers.Integral) for x in labels
    ):
        raise TypeError(
            f"labels must be a whole number for each antenna, such as [0, 0, 1, 1], not {given!r:.60}"
        )
    return tuple(map(int, labels))


def _without_antennas(problem: Problem) -> str:
    return "this problem has only a Gram matrix" if problem.links is None else "this array is continuous"
