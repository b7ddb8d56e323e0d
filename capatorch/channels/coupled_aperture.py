"""The inner product of a continuous aperture with mutual coupling.

A current takes the power ⟨J, A J⟩ with A = (Z_s + C) / 2, so the Gram matrix is H A⁻¹ Hᴴ. C passes only
waves of at most the free-space wavenumber, so it vanishes on polynomials beyond some degree. A is
therefore a matrix on the products of Legendre polynomials below that degree (Galerkin's method), and
Z_s / 2 on all else. Polynomials that are even or odd in x and in y do not couple, which leaves four blocks.

A far receiver's response is itself a polynomial of low degree, and needs only a corner of each block.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size, chunks, join
from capatorch._utils.limits import check_channel_size
from capatorch._utils.tensors import identity, widen
from capatorch.channels.aperture import Aperture
from capatorch.channels.coupling import factorised_once, times
from capatorch.channels.green import Receivers, Sources, Targets, response, response_parts
from capatorch.channels.products import cross_gram, packed_gram, unpack
from capatorch.channels.quadrature import Orders, gauss_legendre, legendre, product_rule
from capatorch.channels.radiation import FarField, Spectra, node_spectra, wave_degree
from capatorch.channels.scratch import Workspace

# The relative error that leaving out higher degrees may cause in the Gram matrix.
TOLERANCE = 1e-7


class Whitening(NamedTuple):
    """The factor W of A⁻¹ = W Wᵀ.

    Attributes:
        factor: [4, P, P], lower triangular, with each block's polynomials in order of rising degree.
        place: [n_x / 2, n_y / 2], the row that each polynomial of a block has in it.
    """

    factor: Tensor
    place: Tensor


class CoupledAperture:
    """The integrals of an `aperture` that has a coupling. Receivers are in its own frame."""

    def __init__(self, aperture: Aperture) -> None:
        self.aperture, self.size = aperture, (aperture.width, aperture.height)
        self.resistance = aperture._surface_resistance
        tolerance = TOLERANCE * min(1.0, math.sqrt(self.resistance / aperture.impedance))
        x, y = (wave_degree(math.pi * side / aperture.wavelength, tolerance) for side in self.size)
        self.degrees: Orders = (x, y)

    def gram(self, receivers: Receivers, others: Receivers | None) -> Tensor:
        # Superdirective currents nearly cancel, which single precision cannot follow.
        groups = [group.widened() for group in (receivers, others) if group is not None]

        def integrate(samples: Tensor | slice, orders: Orders) -> Tensor:
            chosen = [group.take(samples) for group in groups]
            rule = _Rule(self, orders, chosen)
            return join(map(rule.gram, rule.chunks), len(chosen[0].positions))

        gram = self.aperture._integrate_by_order(self._orders(*groups), integrate)
        return gram.to(receivers.positions.dtype.to_complex())

    def matched_currents(self, receivers: Receivers, x: Tensor, y: Tensor) -> Tensor:
        """A⁻¹ conj(h_n) at the points `x`, `y` [P] of the aperture: [B, N, P]."""
        x, y = widen(x), widen(y)
        along_x, along_y = (
            _by_parity(legendre(degree, side, coordinates))
            for degree, side, coordinates in zip(self.degrees, self.size, (x, y), strict=True)
        )

        def synthesize(series: Tensor) -> Tensor:
            strips = chunks(len(x), chunk_size(series.shape[:3].numel(), x.device))
            return torch.cat([(times(series, along_y[at].mT) * along_x[at].mT).sum(-2) for at in strips], -1)

        return self._matched(receivers, x, y, synthesize)

    def matched_at_nodes(self, receivers: Receivers, orders: Orders) -> Tensor:
        """The same at the nodes of a product rule, which takes one side at a time."""
        x, y, weights = product_rule(orders, self.size, widen(receivers.positions))
        to_x, to_y = (_transform(*side).to(x) for side in zip(orders, self.degrees, self.size, strict=True))

        def synthesize(series: Tensor) -> Tensor:
            return times(times(series, to_y.mT).mT, to_x.mT).mT.flatten(2) * weights.rsqrt()

        return self._matched(receivers, x, y, synthesize)

    def _matched(
        self, receivers: Receivers, x: Tensor, y: Tensor, synthesize: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`synthesize` sums a series [B, N, n_x, n_y] at the points."""
        check_channel_size(receivers.positions.shape[:2].numel() * len(x))
        wide = receivers.widened()

        def integrate(samples: Tensor | slice, orders: Orders) -> Tensor:
            chosen = wide.take(samples)
            rule = _Rule(self, orders, [chosen])
            values = join((synthesize(rule.series(*chunk)) for chunk in rule.chunks), len(chosen.positions))
            if rule.is_far:
                return values
            direct = response(chosen, x, y, None, self.aperture.wavelength, self.aperture.impedance)
            return values + direct * (2 / self.resistance)

        values = self.aperture._integrate_by_order(self._orders(wide), integrate)
        return values.conj().to(receivers.positions.dtype.to_complex())

    def whitening(self, like: Tensor) -> Whitening:
        key = "legendre", self.size, self.aperture.wavelength, self.aperture.impedance, self.resistance

        def on_device() -> Whitening:
            factor, place = self._factorise()
            return Whitening(factor.to(like), place)

        return factorised_once((key, like.device, like.dtype), on_device)

    def _factorise(self) -> Whitening:
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        far_field = FarField.of(self.size, self.aperture.wavelength, self.aperture.impedance, like)
        x, y = (torch.arange(degree // 2, device="cpu") / degree for degree in self.degrees)
        rising = torch.maximum(x[:, None], y).flatten().argsort(stable=True)
        falling = rising.flip(0)

        def spectra(axis: int, parity: int) -> Spectra:
            # A polynomial times a wave has at most twice our degree, which this rule integrates.
            order, side = self.degrees[axis] + 4, self.size[axis]
            at_nodes = node_spectra(order, side, like)
            polynomials = _transform(order, self.degrees[axis], side).chunk(2, 1)[parity]
            return lambda wavenumbers: at_nodes(wavenumbers) @ polynomials

        def block(parities: int) -> Tensor:
            matrix = far_field.resistance(spectra(0, parities // 2), spectra(1, parities % 2))
            matrix = matrix[falling[:, None], falling] / 2
            matrix.diagonal().add_(self.resistance / 2)
            # Cholesky from the highest degree down makes the inverse's factor lower triangular.
            root = torch.linalg.cholesky(matrix)
            return torch.linalg.solve_triangular(root, identity(len(root), root), upper=False).mT.flip(0, 1)

        return Whitening(
            join((block(index)[None] for index in range(4)), 4), rising.argsort().view(len(x), -1)
        )

    def _orders(self, receivers: Receivers, others: Receivers | None = None) -> Tensor | Orders:
        """Even orders that interpolate each scene's responses or, past our degrees, project them."""
        needed = self.aperture._orders(receivers, others, basis_phase=(0.0, 0.0))
        if isinstance(needed, tuple):
            x, y = (order + order % 2 for order in needed)
            is_far = x <= self.degrees[0] and y <= self.degrees[1]
            return (x, y) if is_far else (max(x, self.degrees[0]), max(y, self.degrees[1]))
        # An order integrates twice the degree that it interpolates.
        degrees = needed.new_tensor(self.degrees)
        projecting = torch.maximum(needed + degrees // 2, degrees)
        far_scenes = (2 * needed <= degrees).all(-1, keepdim=True)
        return torch.where(far_scenes, 2 * needed, projecting + projecting % 2)


class _Rule:
    """One product rule, applied to groups of receivers [B, N, 3] that share their scenes.

    All arithmetic is real: an axis of 2N holds the responses' real parts, and then their imaginary parts.
    """

    def __init__(self, coupled: CoupledAperture, orders: Orders, groups: list[Receivers]) -> None:
        aperture, like = coupled.aperture, groups[0].positions
        self.coupled, self.wavelength = coupled, aperture.wavelength
        kept = [min(pair) for pair in zip(orders, coupled.degrees, strict=True)]
        self.is_far = tuple(kept) == orders
        to_x, self.to_y = (
            _transform(*axis).to(like) for axis in zip(orders, kept, coupled.size, strict=True)
        )
        self.whitening = coupled.whitening(like)
        rows = self.whitening.place[: kept[0] // 2, : kept[1] // 2].flatten()
        self.corner = self.whitening.factor[:, rows.to(like.device), : int(rows.max()) + 1]

        x, y, weights = product_rule(orders, coupled.size, like)
        sources = Sources.at(x, y, None, weights.sqrt() * (aperture.impedance / (2 * self.wavelength)))
        num_receivers = sum(group.positions.shape[1] for group in groups)
        # A fine rule is summed in strips of whole lines, so memory stays bounded.
        lines = chunk_size(num_receivers * orders[1] // 8, like.device)
        self.strips = list(zip(sources.split(lines * orders[1]), to_x.split(lines), strict=True))
        size = chunk_size(num_receivers * len(x), like.device)
        targets = (Targets.at(group, self.wavelength).split(size) for group in groups)
        self.chunks = list(zip(*targets, strict=True))
        entries = min(size, len(like)) * num_receivers * len(self.strips[0][0].x)
        self.workspace = Workspace(entries, (part for group in groups for part in group))

    def gram(self, chunk: tuple[Targets, ...]) -> Tensor:
        coefficients = [self._coefficients(targets) for targets in chunk]
        gram = _product([self._whiten(part).movedim(0, 2).flatten(2) for part in coefficients])
        if self.is_far:
            return gram
        strips = zip(*map(self._residuals, chunk, coefficients), strict=True)
        return gram + reduce(torch.add, map(_product, strips)) * (2 / self.coupled.resistance)

    def series(self, targets: Targets) -> Tensor:
        """[B, N, n_x, n_y]: the polynomial part of A⁻¹ h, less that of 2h / Z_s unless `is_far`."""
        coefficients = self._coefficients(targets)
        whitened, (factor, place) = self._whiten(coefficients), self.whitening
        coefficients = coefficients.permute(2, 3, 0, 1)
        blocks = whitened.flatten(1, 2) @ factor[..., : whitened.shape[-1]].mT
        blocks = blocks[..., place.to(blocks.device)].unflatten(0, (2, 2))
        series = blocks.permute(2, 0, 3, 1, 4).reshape(*coefficients.shape[:2], *self.coupled.degrees)
        series = series if self.is_far else series - coefficients * (2 / self.coupled.resistance)
        return torch.complex(*series.tensor_split(2, 1))

    def _responses(self, targets: Targets, strip: Sources) -> Tensor:
        """[B, 2N, P], times the roots of the nodes' weights."""
        scratch = self.workspace.scratch(*targets.x.shape[:2], len(strip.x))
        return torch.cat(response_parts(targets, strip, self.wavelength, scratch), 1)

    def _coefficients(self, targets: Targets) -> Tensor:
        """[I, J, B, 2N], on the polynomials. In this order each side's transform is one large product."""

        def transform(strip: Sources, to_x: Tensor) -> Tensor:
            lines = self.to_y.mT @ self._responses(targets, strip).reshape(-1, len(self.to_y)).mT
            return to_x.mT @ lines.reshape(-1, len(to_x)).mT

        total = reduce(torch.add, (transform(*strip) for strip in self.strips))
        return total.unflatten(1, (self.to_y.shape[1], len(targets.x), 2 * targets.x.shape[1]))

    def _whiten(self, coefficients: Tensor) -> Tensor:
        """[4, B, 2N, P]: each block of the coefficients, times W."""
        split = coefficients.flatten(2).unflatten(1, (2, -1)).unflatten(0, (2, -1))
        blocks = split.transpose(1, 2).flatten(2, 3).flatten(0, 1)
        return (self.corner.mT @ blocks).mT.unflatten(1, coefficients.shape[2:])

    def _residuals(self, targets: Targets, coefficients: Tensor) -> Iterator[Tensor]:
        """What the polynomials leave of the responses, at the nodes of each strip."""
        lines = coefficients.permute(2, 3, 0, 1) @ self.to_y.mT
        for strip, to_x in self.strips:
            yield self._responses(targets, strip) - (to_x @ lines).flatten(2)


def _product(groups: Sequence[Tensor]) -> Tensor:
    """The Gram matrix of one group's rows [B, 2N, P], or between those of two."""
    parts = [part for rows in groups for part in rows.tensor_split(2, 1)]
    return unpack(packed_gram(parts[0], parts[1], None)) if len(groups) == 1 else cross_gram(*parts)


@lru_cache(maxsize=256)
def _transform(order: int, degree: int, length: float) -> Tensor:
    """[order, degree]: from values at the nodes, times the roots of their weights, to coefficients."""
    with torch.inference_mode(False):
        nodes, weights = gauss_legendre(order, length, torch.empty(0, dtype=torch.float64, device="cpu"))
        return _by_parity(legendre(degree, length, nodes)) * weights.sqrt()[:, None]


def _by_parity(polynomials: Tensor) -> Tensor:
    return torch.cat([polynomials[:, 0::2], polynomials[:, 1::2]], 1)
