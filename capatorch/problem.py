"""A batch of secure beamforming problems."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from capatorch._joining import join_problems
from capatorch._model import DEFAULT_MODEL, Model, checked_model, departures, fit_model
from capatorch._utils.arguments import (
    TensorLike,
    broadcast,
    common_batch,
    join_receivers,
    require,
    require_finite,
    to_tensor,
    to_tensor_like,
    whole_number,
)
from capatorch._utils.batching import BatchMap, expand_batch, index_batch, move_like
from capatorch._utils.gram import check_hermitian, make_semidefinite, square_root
from capatorch._utils.levels import parse_level
from capatorch._utils.limits import MAX_SNR, PrecisionWarning, check_size
from capatorch._utils.tensors import diagonal, full_precision, negligible
from capatorch.channels.array import Array
from capatorch.channels.coupling import Coupling
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.mode_count import mode_error, with_receiving_arrays
from capatorch.channels.scatterers import Scatterers
from capatorch.channels.units import parse_noise, parse_power, parse_receivers_noise
from capatorch.channels.validation import checked_gram
from capatorch.constraints import Constraint
from capatorch.draws import Uncertainty
from capatorch.objectives import SUM_RATE, Objective, SumRate
from capatorch.threat import PAPER_THREAT, Threat
from capatorch.transmission import num_ports

ATTRIBUTES = ("gram", "power", "noise", "weights", "links", *DEFAULT_MODEL)


# Not a dataclass: Lightning would take one apart and cast its fields one by one.
class Problem:
    r"""A batch of problems: choose each user's current $J_k$, within a budget, for the best objective.

    By default it is the paper's problem (13):

    $$\max \sum_k \alpha_k \big(\log_2(1 + \gamma_k) - \log_2(1 + \Gamma_k)\big)^+
    \quad \text{subject to} \quad \sum_k \int |J_k|^2 \le P.$$

    Build one with `from_positions`, `from_channels` or `from_gram`. In each, `power` broadcasts against
    the batch, `noise` to [..., K + Q] and `weights` to [..., K], and `validate=False` skips the checks that
    read values back from the device. A power or noise may be text with a unit: "100 mA2" with positions,
    "30 dBm" with channels or a `Coupling`.
    The attributes from `threat` on are the model, and are keywords of all three.

    Attributes:
        gram: [..., N, N], ∫ h_n conj(h_m). It has a row for each antenna of each receiver, users first.
        power: [...], the budget P in A², or in watts with a `Coupling`.
        noise: [..., N], the noise powers σ².
        weights: [..., K], the priorities α.
        links: the geometry or channel matrix behind `gram`, if known.
        threat: what the eavesdroppers can do.
        artificial_noise: whether part of the budget may be sent as noise.
        objective: what is maximised.
        constraints: limits and floors from `ct.constraints`, beside the budget.
        uncertainty: from `ct.uncertainty`: how the truth differs from these channels or positions.
        outage: with None the objective gets each user's mean secrecy rate over the truths. With 0.05 it
            gets the rate that each user keeps in 95 % of them.
        user_antennas: the rows of each user, in a run.
        streams: the streams of each user; by default as many as its antennas and the transmitter's allow.
        eavesdropper_antennas: the rows of each eavesdropper, in a run.

    Examples:
        >>> ct.Problem.from_channels([[1, 1j], [1, -1j]], [[1, 0]], power=10.0, noise=1.0)
        Problem(batch_shape=[], num_users=2, num_eavesdroppers=1, dtype=torch.complex128, device=cpu)
    """

    # For problems that were pickled without a model.
    threat: Threat = PAPER_THREAT
    artificial_noise: bool = False
    objective: Objective = SUM_RATE
    constraints: tuple[Constraint, ...] = ()
    uncertainty: Uncertainty | None = None
    outage: float | None = None
    user_antennas: int = 1
    streams: int = 1
    eavesdropper_antennas: int = 1

    def __init__(
        self,
        gram: Tensor,
        power: Tensor,
        noise: Tensor,
        weights: Tensor,
        links: Links | None,
        threat: Threat = PAPER_THREAT,
        artificial_noise: bool = False,
        objective: Objective = SUM_RATE,
        constraints: tuple[Constraint, ...] = (),
        uncertainty: Uncertainty | None = None,
        outage: float | None = None,
        user_antennas: int = 1,
        streams: int = 1,
        eavesdropper_antennas: int = 1,
    ) -> None:
        self.gram, self.power, self.noise, self.weights, self.links = gram, power, noise, weights, links
        self.threat, self.artificial_noise, self.objective = threat, artificial_noise, objective
        self.constraints, self.uncertainty, self.outage = constraints, uncertainty, outage
        self.user_antennas, self.streams = user_antennas, streams
        self.eavesdropper_antennas = eavesdropper_antennas

    @classmethod
    def from_positions(
        cls,
        array: Array,
        users: TensorLike,
        eavesdroppers: TensorLike | None = None,
        *,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None = None,
        polarization: TensorLike | None = None,
        scatterers: Scatterers | None = None,
        user_array: Array | None = None,
        eavesdropper_array: Array | None = None,
        validate: bool = True,
        **model: Unpack[Model],
    ) -> "Problem":
        """Receivers at `users` [..., K, 3] and `eavesdroppers` [..., Q, 3], in metres.

        `polarization` broadcasts to [..., K + Q, 3] and is normalised; the default is the array's `up`.

        `user_array` and `eavesdropper_array` give each receiver a `DiscreteArray` or a `ContinuousAperture`,
        centred on its position and polarised along its own `up`. An aperture is reduced to the modes that
        hold all but 1e-8 of its power, or to `user_antennas` or `eavesdropper_antennas` of them.
        """
        positions, num_users = join_receivers(users, eavesdroppers, channels=False)
        geometry = Geometry.build(array, positions, polarization, scatterers)
        antennas = model.pop("user_antennas", None), model.pop("eavesdropper_antennas", None)
        arrays = user_array, eavesdropper_array
        geometry = with_receiving_arrays(geometry, num_users, arrays, antennas, model.get("streams"))
        if (receiving := geometry.receiving) is not None:
            model["user_antennas"] = receiving.user_antennas
            model["eavesdropper_antennas"] = receiving.eavesdropper_antennas
        with full_precision(positions.device):
            gram = checked_gram(geometry, num_users, stacklevel=2) if validate else geometry.gram()
        user_rows = num_users * model.get("user_antennas", 1)
        return cls._assemble(gram, geometry, user_rows, power, noise, weights, model, validate)

    @classmethod
    def from_channels(
        cls,
        users: TensorLike,
        eavesdroppers: TensorLike | None = None,
        *,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None = None,
        coupling: Coupling | None = None,
        validate: bool = True,
        **model: Unpack[Model],
    ) -> "Problem":
        """Channels `users` [..., K, M] and `eavesdroppers` [..., Q, M], for y = H V x + n.

        With `user_antennas=R`, `users` is [..., K·R, M], and likewise for `eavesdropper_antennas`.
        With the `resistance_matrix` of a `coupling`, they are the channels of the antennas' currents, and the
        budget is the watts that those take.
        """
        values, user_rows = join_receivers(users, eavesdroppers, channels=True)
        if validate:
            require_finite("users", values[..., :user_rows, :])
            require_finite("eavesdroppers", values[..., user_rows:, :])
        with full_precision(values.device):
            matrix = ChannelMatrix.build(values.to(values.dtype.to_complex()), coupling)
            gram = matrix.gram()
        return cls._assemble(gram, matrix, user_rows, power, noise, weights, model, validate)

    @classmethod
    def from_gram(
        cls,
        gram: TensorLike,
        *,
        num_users: int,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None = None,
        validate: bool = True,
        **model: Unpack[Model],
    ) -> "Problem":
        """gram[..., n, m] = ∫ h_n conj(h_m), with the `num_users` users first, not divided by the noise."""
        matrix = to_tensor("gram", gram, allow_complex=True)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"gram must have shape [..., N, N], not {list(matrix.shape)}")
        antennas = whole_number("user_antennas", model.get("user_antennas", 1), 1)
        if (user_rows := whole_number("num_users", num_users, 1) * antennas) > matrix.shape[-1]:
            each = f" with {antennas} antennas each" if antennas > 1 else ""
            raise ValueError(
                f"num_users is {num_users}{each}, but gram has only {matrix.shape[-1]} receivers"
            )
        check_size(matrix.shape[:-2], matrix.shape[-1])
        matrix = matrix.to(matrix.dtype.to_complex())
        hermitian = (matrix + matrix.mH) / 2
        if validate:
            check_hermitian(matrix)
            hermitian = make_semidefinite(hermitian)
        return cls._assemble(hermitian, None, user_rows, power, noise, weights, model, validate)

    @classmethod
    def _assemble(
        cls,
        gram: Tensor,
        links: Links | None,
        user_rows: int,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None,
        model: Model,
        validate: bool,
    ) -> "Problem":
        noise = parse_receivers_noise(noise, links) if isinstance(links, Geometry) else noise
        power, noise = _level("power", power, "power", links), _level("noise", noise, "noise", links)
        power, noise = to_tensor_like("power", power, gram), to_tensor_like("noise", noise, gram)
        weights = to_tensor_like("weights", 1.0 if weights is None else weights, gram)
        batch, size = common_batch({"the receivers": gram.shape[:-2], "power": power.shape}), gram.shape[-1]
        check_size(batch, size)
        checked = checked_model(model, user_rows, size - user_rows, num_ports(links))
        antennas = checked["user_antennas"], checked["eavesdropper_antennas"]
        num_users, expand = user_rows // antennas[0], expand_batch(batch)
        if antennas != (1, 1) and noise.shape[-1:] == (num_users + (size - user_rows) // antennas[1],):
            parts = zip(noise.tensor_split((num_users,), -1), antennas, strict=True)
            noise = torch.cat([part.repeat_interleave(count, -1) for part, count in parts], -1)
        problem = cls(
            expand(gram, 2),
            expand(power, 0),
            broadcast("noise", noise, (*batch, size), "its last axis runs over users, then eavesdroppers"),
            broadcast("weights", weights, (*batch, num_users), "its last axis runs over users"),
            links and links.map(expand),
            **checked,
        )
        problem = fit_model(problem)
        if validate:
            require("power", power.isfinite() & (power > 0), f"must be positive and finite in {power.dtype}")
            require("noise", noise.isfinite() & (noise > 0), f"must be positive and finite in {noise.dtype}")
            require("weights", weights.isfinite() & (weights >= 0), "must be finite and not negative")
            problem._warn_beyond_precision(stacklevel=4)
        return problem

    @classmethod
    def stack(cls, problems: Iterable["Problem"]) -> "Problem":
        """Join problems of one batch shape along a new first axis, as a `DataLoader`'s `collate_fn`.

        Examples:
            >>> drops = ct.Scenario().sample(10)
            >>> loader = torch.utils.data.DataLoader(drops, batch_size=4, collate_fn=ct.Problem.stack)
            >>> [len(batch) for batch in loader]
            [4, 4, 2]
        """
        return join_problems(Problem, problems, torch.stack)

    @classmethod
    def cat(cls, problems: Iterable["Problem"]) -> "Problem":
        """Join batches along their first axis."""
        return join_problems(Problem, problems, torch.cat)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes, written [...] in shapes. A single problem has none."""
        return self.power.shape

    @property
    def num_users(self) -> int:
        """K."""
        return self.weights.shape[-1]

    @property
    def num_eavesdroppers(self) -> int:
        """Q."""
        return (self.gram.shape[-1] - self.num_user_rows) // self.eavesdropper_antennas

    @property
    def num_user_rows(self) -> int:
        """The rows of `gram` and `channels` that are the users': K times `user_antennas`."""
        return self.num_users * self.user_antennas

    @property
    def num_user_streams(self) -> int:
        """The columns of a precoder that are the users': K times `streams`."""
        return self.num_users * self.streams

    @property
    def dtype(self) -> torch.dtype:
        """complex64 or complex128. Solvers work in this precision."""
        return self.gram.dtype

    @property
    def device(self) -> torch.device:
        """Where solvers work."""
        return self.gram.device

    @property
    def snr(self) -> Tensor:
        """[..., N]: the SNR that each receiver would have with the whole budget aimed at it."""
        return diagonal(self.gram).real / self.noise * self.power[..., None]

    @property
    def channels(self) -> Tensor:
        """[..., N, M], with `channels @ channels.mH` equal to `gram`.

        For a continuous aperture or a bare Gram matrix, which have no antennas, it is a triangular square
        root with M = N: the responses in an orthonormal basis of the currents that the receivers hear.
        """
        return self.links.channels() if self.links and self._has_ports else square_root(self.gram)

    @property
    def model(self) -> dict[str, Any]:
        """As keywords for a constructor: `threat`, `artificial_noise`, `objective` and what else is set."""
        values = {name: getattr(self, name) for name in DEFAULT_MODEL}
        usual = DEFAULT_MODEL | {"streams": 1 if self.user_antennas == 1 else None}
        always = "threat", "artificial_noise", "objective"
        return {name: value for name, value in values.items() if name in always or value != usual[name]}

    @property
    def is_paper_model(self) -> bool:
        """Whether this is the paper's problem, or one that is equal to it."""
        if not self.objective._is_sum_rate or self._needs_basis:
            return False
        if self.user_antennas > 1 or self.eavesdropper_antennas > 1:
            return False
        count = self.num_eavesdroppers
        return count == 0 or self.threat._is_papers(count, self.artificial_noise)

    @property
    def departures(self) -> str:
        """How the model differs from the paper's, in words."""
        return departures(self)

    @property
    def _needs_basis(self) -> bool:
        """Whether the best currents may leave the span of the receivers' channels."""
        return len(self.constraints) > 0 or self.uncertainty is not None

    @property
    def _has_ports(self) -> bool:
        return self._num_ports is not None

    @property
    def _num_ports(self) -> int | None:
        return num_ports(self.links)

    def mode_error(self) -> Tensor:
        """[..., K + Q], the share of a receiving aperture's power that its modes leave out; 0 for others."""
        if isinstance(self.links, Geometry):
            return mode_error(self.links)
        return self.power.new_zeros(*self.batch_shape, self.num_users + self.num_eavesdroppers)

    def replace(
        self,
        *,
        power: TensorLike | str | None = None,
        noise: TensorLike | str | None = None,
        weights: TensorLike | None = None,
        validate: bool = True,
        **model: Unpack[Model],
    ) -> "Problem":
        """The same receivers under another budget, noise, weights or model, without integrating again.

        `uncertainty=None` removes the uncertainty and its `outage`, and `constraints=[]` the constraints.
        """
        for name in ("user_antennas", "eavesdropper_antennas"):
            if model.get(name, getattr(self, name)) != getattr(self, name):
                raise ValueError(
                    f"replace keeps the receivers, so it cannot change {name}: build a new problem"
                )
        cleared = {"outage": None} if model.get("uncertainty", True) is None else {}
        optional = "uncertainty", "outage", "streams"
        changes = {name: value for name, value in model.items() if value is not None or name in optional}
        return self._assemble(
            self.gram,
            self.links,
            self.num_user_rows,
            self.power if power is None else power,
            self.noise if noise is None else noise,
            self.weights if weights is None else weights,
            self.model | cleared | changes,  # type: ignore[arg-type]
            validate,
        )

    def to(self, *args: Any, **kwargs: Any) -> "Problem":
        """Move or cast, with the arguments of `Tensor.to`. A real and a complex dtype mean the same."""
        problem = self._map(move_like(self.power, *args, **kwargs))
        if problem.dtype == torch.complex128 and self.dtype == torch.complex64:
            # Casting would keep single precision's errors, which a double-precision solver trusts.
            problem.gram = problem.links.gram() if problem.links else make_semidefinite(problem.gram)
        elif problem.dtype != self.dtype:
            problem._warn_beyond_precision(stacklevel=3)
        return problem

    def __getitem__(self, index: Any) -> "Problem":
        return self._map(index_batch(index))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a problem without batch axes has no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        sizes = f"num_users={self.num_users}, num_eavesdroppers={self.num_eavesdroppers}"
        storage = f"dtype={self.dtype}, device={self.device}"
        usual = {"threat": self.threat == PAPER_THREAT, "artificial_noise": not self.artificial_noise}
        usual["objective"] = type(self.objective) is SumRate
        sizes += "".join(f", {name}={value!r}" for name, value in self.model.items() if not usual.get(name))
        return f"Problem(batch_shape={list(self.batch_shape)}, {sizes}, {storage})"

    def _with(self, **changes: Any) -> "Problem":
        """A copy with some attributes changed, unchecked. Every copy of a problem is made here."""
        return Problem(**({name: getattr(self, name) for name in ATTRIBUTES} | changes))

    def _map(self, function: BatchMap) -> "Problem":
        return self._with(
            gram=function(self.gram, 2),
            power=function(self.power, 0),
            noise=function(self.noise, 1),
            weights=function(self.weights, 1),
            links=self.links and self.links.map(function),
            objective=self.objective._map(function),
            constraints=tuple([constraint._map(function) for constraint in self.constraints]),
            uncertainty=self.uncertainty and self.uncertainty._map(function),
        )

    def _level(self, name: str, value: TensorLike | str, kind: Literal["power", "noise"]) -> TensorLike:
        """A transmitted or received power, perhaps given with a unit, in the units of `power` or `noise`."""
        return _level(name, value, kind, self.links)

    def _warn_beyond_precision(self, stacklevel: int) -> None:
        if self.gram.is_meta or self.power.numel() == 0:
            return
        snr = self.snr.detach()
        peak, limit = snr.amax().item(), MAX_SNR[self.power.dtype]
        strongest, least = snr[..., : self.num_user_rows].amax(-1), negligible(snr)
        if strongest.amin() <= least and (faint := strongest[(strongest > 0) & (strongest <= least)]).numel():
            warnings.warn(
                f"the SNR is too low for {self.dtype}: in {len(faint)} of {strongest.numel()} problems the "
                f"strongest user has {10 * math.log10(faint.max()):.0f} dB or less, and nobody under "
                f"{10 * math.log10(least):.0f} dB is served. Check the units of power and noise.",
                PrecisionWarning,
                stacklevel=stacklevel,
            )
        if peak > limit:
            advice = (
                "Use complex128" if self.dtype == torch.complex64 else "Check the units of power and noise"
            )
            warnings.warn(
                f"the SNR reaches {10 * math.log10(peak):.0f} dB, but {self.dtype} is accurate only up to "
                f"{10 * math.log10(limit):.0f} dB; such samples get Status.IMPRECISE. {advice}.",
                PrecisionWarning,
                stacklevel=stacklevel,
            )


def _level(
    name: str, value: TensorLike | str, kind: Literal["power", "noise"], links: Links | None
) -> TensorLike:
    if isinstance(links, Geometry):
        return (parse_power if kind == "power" else parse_noise)(name, value, links.array)
    return parse_level(name, value, "channel_power" if kind == "power" else "channel_noise")
