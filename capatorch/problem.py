"""A batch of secure beamforming problems."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from capatorch._joining import join_problems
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
from capatorch._utils.tensors import diagonal, negligible
from capatorch.channels.array import Array, FiniteArray
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.scatterers import Scatterers
from capatorch.channels.validation import checked_gram
from capatorch.objectives import SUM_RATE, Objective, SumRate
from capatorch.threat import PAPER_THREAT, Threat


# Not a dataclass: Lightning would take one apart and cast its fields one by one.
class Problem:
    r"""A batch of problems: choose each user's current $J_k$, within a budget, for the best objective.

    By default it is the paper's problem (13):

    $$\max \sum_k \alpha_k \big(\log_2(1 + \gamma_k) - \log_2(1 + \Gamma_k)\big)^+
    \quad \text{subject to} \quad \sum_k \int |J_k|^2 \le P.$$

    Build one with `from_positions`, `from_channels` or `from_gram`. In each, `power` broadcasts against
    the batch, `noise` to [..., K + Q] and `weights` to [..., K]; `threat`, `artificial_noise` and
    `objective` choose the model; `validate=False` skips the checks that read values back from the device.
    A power or noise may be text with a unit: "100 mA2" with positions, "30 dBm" with channels.

    Attributes:
        gram: [..., N, N], ∫ h_n conj(h_m), users first.
        power: [...], the budget P in A².
        noise: [..., N], the noise powers σ².
        weights: [..., K], the priorities α.
        links: the geometry or channel matrix behind `gram`, if known.
        threat: what the eavesdroppers can do.
        artificial_noise: whether part of the budget may be sent as noise.
        objective: what is maximised.

    Examples:
        >>> ct.Problem.from_channels([[1, 1j], [1, -1j]], [[1, 0]], power=10.0, noise=1.0)
        Problem(batch_shape=[], num_users=2, num_eavesdroppers=1, dtype=torch.complex128, device=cpu)
    """

    # For problems that were pickled without a model.
    threat: Threat = PAPER_THREAT
    artificial_noise: bool = False
    objective: Objective = SUM_RATE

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
    ) -> None:
        self.gram, self.power, self.noise, self.weights, self.links = gram, power, noise, weights, links
        self.threat, self.artificial_noise, self.objective = threat, artificial_noise, objective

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
        threat: Threat = PAPER_THREAT,
        artificial_noise: bool = False,
        objective: Objective = SUM_RATE,
        validate: bool = True,
    ) -> "Problem":
        """Receivers at `users` [..., K, 3] and `eavesdroppers` [..., Q, 3], in metres.

        `polarization` broadcasts to [..., K + Q, 3] and is normalised; the default is the array's `up`.
        """
        positions, num_users = join_receivers(users, eavesdroppers, channels=False)
        geometry = Geometry.build(array, positions, polarization, scatterers)
        gram = checked_gram(geometry, num_users, stacklevel=2) if validate else geometry.gram()
        return cls._assemble(
            gram,
            geometry,
            num_users,
            power,
            noise,
            weights,
            (threat, artificial_noise, objective),
            validate,
        )

    @classmethod
    def from_channels(
        cls,
        users: TensorLike,
        eavesdroppers: TensorLike | None = None,
        *,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None = None,
        threat: Threat = PAPER_THREAT,
        artificial_noise: bool = False,
        objective: Objective = SUM_RATE,
        validate: bool = True,
    ) -> "Problem":
        """Channels `users` [..., K, M] and `eavesdroppers` [..., Q, M], for y = H V x + n."""
        values, num_users = join_receivers(users, eavesdroppers, channels=True)
        if validate:
            require_finite("users", values[..., :num_users, :])
            require_finite("eavesdroppers", values[..., num_users:, :])
        matrix = ChannelMatrix(values.to(values.dtype.to_complex()))
        return cls._assemble(
            matrix.gram(),
            matrix,
            num_users,
            power,
            noise,
            weights,
            (threat, artificial_noise, objective),
            validate,
        )

    @classmethod
    def from_gram(
        cls,
        gram: TensorLike,
        *,
        num_users: int,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None = None,
        threat: Threat = PAPER_THREAT,
        artificial_noise: bool = False,
        objective: Objective = SUM_RATE,
        validate: bool = True,
    ) -> "Problem":
        """gram[..., n, m] = ∫ h_n conj(h_m), with the `num_users` users first, not divided by the noise."""
        matrix = to_tensor("gram", gram, allow_complex=True)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"gram must have shape [..., N, N], not {list(matrix.shape)}")
        if whole_number("num_users", num_users, 1) > matrix.shape[-1]:
            raise ValueError(f"num_users is {num_users}, but gram has only {matrix.shape[-1]} receivers")
        check_size(matrix.shape[:-2], matrix.shape[-1])
        matrix = matrix.to(matrix.dtype.to_complex())
        hermitian = (matrix + matrix.mH) / 2
        if validate:
            check_hermitian(matrix)
            hermitian = make_semidefinite(hermitian)
        return cls._assemble(
            hermitian, None, num_users, power, noise, weights, (threat, artificial_noise, objective), validate
        )

    @classmethod
    def _assemble(
        cls,
        gram: Tensor,
        links: Links | None,
        num_users: int,
        power: TensorLike | str,
        noise: TensorLike | str,
        weights: TensorLike | None,
        model: tuple[Threat, bool, Objective],
        validate: bool,
    ) -> "Problem":
        placed = isinstance(links, Geometry)
        power = parse_level("power", power, "aperture_power" if placed else "channel_power")
        noise = parse_level("noise", noise, "aperture_noise" if placed else "channel_noise")
        power, noise = to_tensor_like("power", power, gram), to_tensor_like("noise", noise, gram)
        weights = to_tensor_like("weights", 1.0 if weights is None else weights, gram)
        batch, size = common_batch({"the receivers": gram.shape[:-2], "power": power.shape}), gram.shape[-1]
        check_size(batch, size)
        threat, artificial_noise, objective = _checked_model(*model, size - num_users)
        expand = expand_batch(batch)
        problem = cls(
            expand(gram, 2),
            expand(power, 0),
            broadcast("noise", noise, (*batch, size), "its last axis runs over users, then eavesdroppers"),
            broadcast("weights", weights, (*batch, num_users), "its last axis runs over users"),
            links and links.map(expand),
            threat,
            artificial_noise,
            objective._fit(batch, num_users, gram),
        )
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
        return self.gram.shape[-1] - self.num_users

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
        """`threat`, `artificial_noise` and `objective`, as keywords for a constructor."""
        return {"threat": self.threat, "artificial_noise": self.artificial_noise, "objective": self.objective}

    @property
    def is_paper_model(self) -> bool:
        """Whether this is the sum rate, with no artificial noise, against a threat equal to the paper's."""
        if not isinstance(self.objective, SumRate):
            return False
        count = self.num_eavesdroppers
        united = self.threat.cancels_interference and len(self.threat.coalitions(count)) == 1
        return count == 0 or (united and not self.artificial_noise)

    @property
    def _has_ports(self) -> bool:
        return self._num_ports is not None

    @property
    def _num_ports(self) -> int | None:
        links = self.links
        if isinstance(links, ChannelMatrix):
            return links.values.shape[-1]
        return links.array.num_ports if links is not None and isinstance(links.array, FiniteArray) else None

    def replace(
        self,
        *,
        power: TensorLike | str | None = None,
        noise: TensorLike | str | None = None,
        weights: TensorLike | None = None,
        threat: Threat | None = None,
        artificial_noise: bool | None = None,
        objective: Objective | None = None,
        validate: bool = True,
    ) -> "Problem":
        """The same receivers under another budget, noise, weights or model, without integrating again."""
        return self._assemble(
            self.gram,
            self.links,
            self.num_users,
            self.power if power is None else power,
            self.noise if noise is None else noise,
            self.weights if weights is None else weights,
            (
                self.threat if threat is None else threat,
                self.artificial_noise if artificial_noise is None else artificial_noise,
                self.objective if objective is None else objective,
            ),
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
        usual["objective"] = isinstance(self.objective, SumRate)
        sizes += "".join(f", {name}={value!r}" for name, value in self.model.items() if not usual[name])
        return f"Problem(batch_shape={list(self.batch_shape)}, {sizes}, {storage})"

    def _map(self, function: BatchMap) -> "Problem":
        return Problem(
            function(self.gram, 2),
            function(self.power, 0),
            function(self.noise, 1),
            function(self.weights, 1),
            self.links and self.links.map(function),
            self.threat,
            self.artificial_noise,
            self.objective._map(function),
        )

    def _warn_beyond_precision(self, stacklevel: int) -> None:
        if self.gram.is_meta or self.power.numel() == 0:
            return
        snr = self.snr.detach()
        peak, limit = snr.amax().item(), MAX_SNR[self.power.dtype]
        strongest, least = snr[..., : self.num_users].amax(-1), negligible(snr)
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


def _checked_model(
    threat: Threat, artificial_noise: bool, objective: Objective, num_eavesdroppers: int
) -> tuple[Threat, bool, Objective]:
    if not isinstance(threat, Threat):
        raise TypeError(f"threat must be a Threat, such as Threat(collusion='none'), not {threat!r:.60}")
    threat.coalitions(num_eavesdroppers)
    if not isinstance(artificial_noise, bool):
        raise TypeError(f"artificial_noise must be True or False, not {artificial_noise!r:.60}")
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be one such as objectives.MaxMin(), not {objective!r:.60}")
    return threat, artificial_noise, objective
