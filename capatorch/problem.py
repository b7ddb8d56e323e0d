"""A batch of secure beamforming problems."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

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
from capatorch._utils.gram import check_hermitian, make_semidefinite
from capatorch._utils.limits import MAX_SNR, PrecisionWarning, check_size
from capatorch._utils.tensors import diagonal
from capatorch.channels.array import Array
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.scatterers import Scatterers


# Not a dataclass: Lightning would take one apart and cast its fields one by one.
class Problem:
    """Maximise Σ_k α_k (log₂(1 + γ_k) − log₂(1 + Γ_k))⁺ subject to Σ_k ∫|J_k|² ≤ P.

    Build one with `from_positions`, `from_channels` or `from_gram`. In each, `power` broadcasts against
    the batch, `noise` to [..., K + Q] and `weights` to [..., K]; `validate=False` skips the checks
    that read values back from the device.

    Attributes:
        gram: [..., N, N], ∫ h_n conj(h_m), users first.
        power: [...], the budget P in A².
        noise: [..., N], the noise powers σ².
        weights: [..., K], the priorities α.
        links: the geometry or channel matrix behind `gram`, if known.
    """

    def __init__(
        self, gram: Tensor, power: Tensor, noise: Tensor, weights: Tensor, links: Links | None
    ) -> None:
        self.gram, self.power, self.noise, self.weights, self.links = gram, power, noise, weights, links

    @classmethod
    def from_positions(
        cls,
        array: Array,
        users: TensorLike,
        eavesdroppers: TensorLike | None = None,
        *,
        power: TensorLike,
        noise: TensorLike,
        weights: TensorLike | None = None,
        polarization: TensorLike | None = None,
        scatterers: Scatterers | None = None,
        validate: bool = True,
    ) -> "Problem":
        """Receivers at `users` [..., K, 3] and `eavesdroppers` [..., Q, 3], in metres.

        `polarization` broadcasts to [..., K + Q, 3] and is normalised; the default is along y.
        """
        positions, num_users = join_receivers(users, eavesdroppers, channels=False)
        geometry = Geometry.build(array, positions, polarization, scatterers)
        if validate:
            geometry.check(num_users)
        return cls._assemble(geometry.gram(), geometry, num_users, power, noise, weights, validate)

    @classmethod
    def from_channels(
        cls,
        users: TensorLike,
        eavesdroppers: TensorLike | None = None,
        *,
        power: TensorLike,
        noise: TensorLike,
        weights: TensorLike | None = None,
        validate: bool = True,
    ) -> "Problem":
        """Channels `users` [..., K, M] and `eavesdroppers` [..., Q, M], for y = H V x + n."""
        values, num_users = join_receivers(users, eavesdroppers, channels=True)
        if validate:
            require_finite("users", values[..., :num_users, :])
            require_finite("eavesdroppers", values[..., num_users:, :])
        matrix = ChannelMatrix(values.to(values.dtype.to_complex()))
        return cls._assemble(matrix.gram(), matrix, num_users, power, noise, weights, validate)

    @classmethod
    def from_gram(
        cls,
        gram: TensorLike,
        *,
        num_users: int,
        power: TensorLike,
        noise: TensorLike,
        weights: TensorLike | None = None,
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
        return cls._assemble(hermitian, None, num_users, power, noise, weights, validate)

    @classmethod
    def _assemble(
        cls,
        gram: Tensor,
        links: Links | None,
        num_users: int,
        power: TensorLike,
        noise: TensorLike,
        weights: TensorLike | None,
        validate: bool,
    ) -> "Problem":
        power = to_tensor_like("power", power, gram)
        noise = to_tensor_like("noise", noise, gram)
        weights = to_tensor_like("weights", 1.0 if weights is None else weights, gram)
        batch, size = common_batch({"the receivers": gram.shape[:-2], "power": power.shape}), gram.shape[-1]
        check_size(batch, size)
        expand = expand_batch(batch)
        problem = cls(
            expand(gram, 2),
            expand(power, 0),
            broadcast("noise", noise, (*batch, size), "its last axis runs over users, then eavesdroppers"),
            broadcast("weights", weights, (*batch, num_users), "its last axis runs over users"),
            links and links.map(expand),
        )
        if validate:
            require("power", power.isfinite() & (power > 0), f"must be positive and finite in {power.dtype}")
            require("noise", noise.isfinite() & (noise > 0), f"must be positive and finite in {noise.dtype}")
            require("weights", weights.isfinite() & (weights >= 0), "must be finite and not negative")
            problem._warn_beyond_precision(stacklevel=4)
        return problem

    @property
    def batch_shape(self) -> torch.Size:
        return self.power.shape

    @property
    def num_users(self) -> int:
        return self.weights.shape[-1]

    @property
    def num_eavesdroppers(self) -> int:
        return self.gram.shape[-1] - self.num_users

    @property
    def dtype(self) -> torch.dtype:
        return self.gram.dtype

    @property
    def device(self) -> torch.device:
        return self.gram.device

    @property
    def snr(self) -> Tensor:
        """[..., N]: the SNR that each receiver would have with the whole budget aimed at it."""
        return diagonal(self.gram).real / self.noise * self.power[..., None]

    def replace(
        self,
        *,
        power: TensorLike | None = None,
        noise: TensorLike | None = None,
        weights: TensorLike | None = None,
        validate: bool = True,
    ) -> "Problem":
        """The same receivers under another budget, noise or weights, without integrating again."""
        return self._assemble(
            self.gram,
            self.links,
            self.num_users,
            self.power if power is None else power,
            self.noise if noise is None else noise,
            self.weights if weights is None else weights,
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
        return f"Problem(batch_shape={list(self.batch_shape)}, {sizes}, {storage})"

    def _map(self, function: BatchMap) -> "Problem":
        return Problem(
            function(self.gram, 2),
            function(self.power, 0),
            function(self.noise, 1),
            function(self.weights, 1),
            self.links and self.links.map(function),
        )

    def _warn_beyond_precision(self, stacklevel: int) -> None:
        if self.gram.is_meta or self.power.numel() == 0:
            return
        peak, limit = self.snr.detach().amax().item(), MAX_SNR[self.power.dtype]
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
