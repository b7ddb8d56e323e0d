"""Mutual coupling: the resistances that turn an array's currents into watts."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, positive_number, require, require_finite, to_tensor
from capatorch._utils.gram import ROUNDING
from capatorch._utils.levels import parse_level
from capatorch._utils.limits import check_limit
from capatorch._utils.tensors import widen

COPPER_CONDUCTIVITY = 5.8e7  # S/m
PERMEABILITY = 4e-7 * math.pi  # H/m

# In ohms. Below it, the rounding error of the radiation resistance would rival the loss.
LEAST_RESISTANCE = 1e-6
MAX_COUPLED_PORTS = 2**12
CACHE_BYTES = 2**29

Factors = TypeVar("Factors", bound=tuple[Tensor, ...])


class Coupling:
    r"""Makes an array's budget the power that it takes, in watts: what it radiates plus what it loses.

    With peak phasors and radiation to both sides, a current $J$ takes

    $$P = \frac12 \iint \overline{J(s)} \, [Z_s \delta(s - s') + c(s - s')] \, J(s'), \qquad
    c = \frac{k^2 \eta}{4 \pi} \left[\tfrac23 j_0(k d) + (\cos^2 \psi - \tfrac13) j_2(k d)\right],$$

    where $d = |s - s'|$, $\psi$ is the angle between $s - s'$ and the current, and $j_n$ are the spherical
    Bessel functions.

    Args:
        surface_resistance: $Z_s$, in ohms; by default that of copper at the array's frequency.
        resistance_matrix: $R$, [M, M], in ohms, as measured or simulated, for a `DiscreteArray` or a
            problem made of channels. It replaces the model: antenna currents $i$ take $i^H R i / 2$ in all.
            `surface_resistance` then only says how much of its diagonal counts as loss.

    Examples:
        >>> aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9, coupling=ct.Coupling())
        >>> problem = ct.Problem.from_positions(aperture, [[1, 2, 20]], power="30 dBm", noise="-80 dBm")
        >>> round(ct.MRT()(problem).power.item(), 6)
        1.0
    """

    def __init__(
        self, surface_resistance: float | str | None = None, *, resistance_matrix: TensorLike | None = None
    ) -> None:
        self.surface_resistance = None if surface_resistance is None else _resistance(surface_resistance)
        self.resistance_matrix = None if resistance_matrix is None else _matrix(resistance_matrix)
        if self.resistance_matrix is not None:
            values = self._spectrum.values
            if not values[0] > 1e-13 * values[-1]:
                raise ValueError(
                    "resistance_matrix must be positive definite, or some current would cost nothing; its "
                    f"eigenvalues run from {2 * values[0]:.3g} to {2 * values[-1]:.3g} ohms. Add the "
                    "antennas' loss resistance to its diagonal."
                )

    @classmethod
    def from_config(cls, config: "Coupling | Mapping[str, Any] | float | str") -> "Coupling":
        """From the result of `config`, a surface resistance such as 0.5 or "0.5 ohm", or "copper"."""
        if isinstance(config, Coupling):
            return config
        if not isinstance(config, Mapping):
            return cls(config)
        if unknown := config.keys() - {"surface_resistance", "resistance_matrix"}:
            listed = ", ".join(sorted(map(str, unknown)))
            raise ValueError(f"coupling takes surface_resistance and resistance_matrix, not {listed:.80}")
        matrix = config.get("resistance_matrix")
        if isinstance(matrix, Mapping) and matrix.keys() == {"real", "imag"}:
            real, imag = (to_tensor("resistance_matrix", matrix[part]) for part in ("real", "imag"))
            if real.shape != imag.shape:
                raise ValueError("the real and imaginary parts of resistance_matrix differ in shape")
            matrix = real + 1j * imag
        return cls(config.get("surface_resistance"), resistance_matrix=matrix)

    def config(self) -> dict[str, Any]:
        """The arguments as plain numbers and lists. A complex matrix is `{"real": ..., "imag": ...}`."""
        config: dict[str, Any] = {}
        if self.surface_resistance is not None:
            config["surface_resistance"] = self.surface_resistance
        if (matrix := self.resistance_matrix) is not None and matrix.is_complex():
            config["resistance_matrix"] = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
        elif matrix is not None:
            config["resistance_matrix"] = matrix.tolist()
        return config

    def resistance_at(self, frequency: float) -> float:
        r"""$Z_s$ in ohms: the one given, or copper's $\sqrt{\pi f \mu_0 / \sigma}$ at `frequency` in Hz."""
        if self.surface_resistance is not None:
            return self.surface_resistance
        return math.sqrt(math.pi * frequency * PERMEABILITY / COPPER_CONDUCTIVITY)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Coupling) or self.surface_resistance != other.surface_resistance:
            return False
        ours, theirs = self.resistance_matrix, other.resistance_matrix
        if ours is None or theirs is None or ours is theirs:
            return ours is theirs
        return ours.shape == theirs.shape and bool((ours == theirs.to(ours.device)).all())

    def __hash__(self) -> int:
        return hash(self.surface_resistance)

    def __repr__(self) -> str:
        given = [] if self.surface_resistance is None else [f"surface_resistance={self.surface_resistance:g}"]
        if self.resistance_matrix is not None:
            given.append(f"resistance_matrix of shape {list(self.resistance_matrix.shape)}")
        return f"Coupling({', '.join(given)})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_spectrum"}

    @cached_property
    def _spectrum(self) -> "Spectrum":
        assert self.resistance_matrix is not None
        with torch.inference_mode(False):
            return Spectrum.of(self.resistance_matrix)

    def _whitening(self) -> Tensor:
        """(R / 2)^(−1/2) for `resistance_matrix`."""
        return self._spectrum.whitening(self.resistance_matrix)


def check_coupling(coupling: Coupling | None, num_antennas: int | None) -> Coupling | None:
    """`coupling`, if it suits an array of that many antennas or, for None, an aperture."""
    if coupling is None:
        return None
    if not isinstance(coupling, Coupling):
        raise TypeError(
            f"coupling must be a Coupling, such as Coupling(surface_resistance=0.1), not {coupling!r:.60}"
        )
    matrix = coupling.resistance_matrix
    if num_antennas is not None:
        check_limit("coupled antennas", num_antennas, MAX_COUPLED_PORTS)
    if matrix is not None and num_antennas is None:
        raise ValueError(
            "an aperture has no antennas for a resistance_matrix; give surface_resistance, or use a "
            "DiscreteArray"
        )
    if matrix is not None and len(matrix) != num_antennas:
        raise ValueError(
            f"resistance_matrix has shape {list(matrix.shape)}, but there are {num_antennas} antennas"
        )
    return coupling


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of R / 2, for ports whose currents i take the power iᴴ R i / 2."""

    values: Tensor
    vectors: Tensor
    inverse_root: Tensor

    @classmethod
    def of(cls, resistance: Tensor) -> "Spectrum":
        values, vectors = torch.linalg.eigh(resistance.detach() / 2)
        return cls(values, vectors, (vectors * values.rsqrt()) @ vectors.mH)

    def whitening(self, resistance: Tensor | None = None) -> Tensor:
        """(R / 2)^(−1/2), which turns a precoder in √W into currents, with a gradient in `resistance`.

        Of all whitenings, the symmetric root keeps each port nearest to its antenna (Löwdin). Its derivative
        is the Daleckii-Krein formula, since that of `eigh` is NaN at a symmetric array's equal eigenvalues.
        """
        if resistance is None or not (resistance.requires_grad and torch.is_grad_enabled()):
            return self.inverse_root
        roots, vectors = self.values.sqrt(), self.vectors
        change = vectors.mH @ ((resistance - resistance.detach()).to(vectors) / 2) @ vectors
        divisors = torch.outer(roots, roots) * (roots[:, None] + roots)
        return self.inverse_root - vectors @ (change / divisors) @ vectors.mH


class Ports:
    """Finitely many ports. With a coupling, their currents differ from the precoder, which is in √W."""

    def _whitening(self) -> Tensor | None:
        """[M, M], from the precoder to the ports' currents; None if they are the same."""
        return None

    def _whitened(self, channels: Tensor) -> Tensor:
        """Channels [..., M] from the ports' currents, as channels from the precoder."""
        whitening = self._whitening()
        return channels if whitening is None else times(channels, whitening)

    def _port_currents(self, precoder: Tensor) -> Tensor:
        """The currents [..., M, S] in A that `precoder` drives."""
        whitening = self._whitening()
        return precoder if whitening is None else times(precoder.mT, whitening.mT).mT

    def _precoder_for(self, currents: Tensor) -> Tensor:
        """The inverse of `_port_currents`."""
        whitening = self._whitening()
        return currents if whitening is None else times(currents.mT, torch.linalg.inv(whitening).mT).mT


def times(left: Tensor, right: Tensor) -> Tensor:
    """Complex `left` [..., M] times a real or complex matrix, in double precision, as `left` is stored."""
    wide = widen(left)
    if right.is_complex():
        return (wide @ right.to(wide)).to(left.dtype)
    right = right.to(wide.real)
    return torch.complex(wide.real.contiguous() @ right, wide.imag.contiguous() @ right).to(left.dtype)


_factorised: OrderedDict[Hashable, Any] = OrderedDict()


def factorised_once(key: Hashable, factorise: Callable[[], Factors]) -> Factors:
    """`factorise()`, remembered under `key`, so that equal arrays share it and no pickle holds it."""
    factors = _factorised.pop(key, None)
    if factors is None:
        with torch.inference_mode(False), torch.no_grad():
            factors = factorise()
    _factorised[key] = factors
    while len(_factorised) > 1 and (len(_factorised) > 64 or _cached_bytes() > CACHE_BYTES):
        _factorised.popitem(last=False)
    return factors


def _cached_bytes() -> int:
    return sum(part.nbytes for factors in list(_factorised.values()) for part in factors)


def _resistance(value: float | str) -> float | None:
    if isinstance(value, str) and value.strip().casefold() == "copper":
        return None
    ohms = positive_number("surface_resistance", parse_level("surface_resistance", value, "resistance"))
    if ohms < LEAST_RESISTANCE:
        raise ValueError(
            f"surface_resistance is {ohms:g} ohms, but below {LEAST_RESISTANCE:g} rounding decides the result"
        )
    return ohms


def _matrix(value: TensorLike) -> Tensor:
    matrix = widen(to_tensor("resistance_matrix", value, allow_complex=True))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) == 0:
        raise ValueError(f"resistance_matrix must have shape [M, M], not {list(matrix.shape)}")
    check_limit("coupled antennas", len(matrix), MAX_COUPLED_PORTS)
    require_finite("resistance_matrix", matrix)
    rule = "must be symmetric (Hermitian, if complex); of an impedance matrix Z, pass (Z + Z^H) / 2"
    require("resistance_matrix", (matrix - matrix.mH).abs() <= ROUNDING * matrix.abs().max(), rule)
    return (matrix + matrix.mH) / 2
