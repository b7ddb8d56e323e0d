"""The continuous aperture array (CAPA)."""

import math
from functools import reduce

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size, join
from capatorch._utils.tensors import full_precision
from capatorch.channels.aperture import Aperture
from capatorch.channels.compiling import gram_in_kernel
from capatorch.channels.coupled_aperture import CoupledAperture
from capatorch.channels.green import Receivers, Sources, Targets, response, response_parts
from capatorch.channels.products import cross_gram, packed_gram, unpack
from capatorch.channels.quadrature import Orders, check_orders, product_rule
from capatorch.channels.radiation import PowerFlow, node_spectra
from capatorch.channels.scratch import Workspace


class ContinuousAperture(Aperture):
    r"""A rectangle on which any current can flow: the paper's continuous aperture array (CAPA).

    Receiver $n$, at $r_n$ and polarised along $\hat u_n$, responds to a current along $\hat y$ (`up`)
    at the point $s$ of the aperture through the Green's function (2):

    $$h_n(s) = \frac{j \eta e^{-j 2 \pi R / \lambda}}{2 \lambda R} \,
    \hat u_n^T \left(I - \frac{d d^T}{R^2}\right) \hat y, \qquad d = r_n - s, \quad R = |d|.$$

    Args:
        width: along the aperture's own x, in metres.
        height: along `up`, in metres.
        frequency: in Hz.
        order: Gauss-Legendre points a side. By default it is chosen for each scene, so that the Gram
            matrix has a relative error under 1e-8.
        speed_of_light: in m/s.
        impedance: $\eta$, in ohms.
        center: [3], where the aperture stands, in metres; by default the origin.
        normal: [3], the direction that it faces; by default z.
        up: [3], the direction of its currents, and the receivers' default polarisation; by default y.
        coupling: a `Coupling`, which makes the budget watts. The Gram matrix's error is then under 1e-6.

    Examples:
        >>> mast = {"center": [0, 0, 25], "normal": [1, 0, -0.3], "up": [0, 0, 1]}
        >>> aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9, **mast)
        >>> ct.Problem.from_positions(aperture, [[60, 5, 1.5]], [[70, -9, 1.5]], power=1e-3, noise=5.6e-3)
        Problem(batch_shape=[], num_users=1, num_eavesdroppers=1, dtype=torch.complex128, device=cpu)
    """

    def gram(self, receivers: Receivers, others: Receivers | None = None) -> Tensor:
        return self._local_gram(
            self.placement.localize(receivers), others and self.placement.localize(others)
        )

    def matched_currents(self, receivers: Receivers, points: Tensor) -> Tensor:
        receivers, points = self.placement.localize(receivers), self.placement.to_local(points)
        # Points off the aperture are masked, and first moved onto it, since a receiver may stand there.
        covered = self._covers(points)
        x, y, _ = (points * covered[:, None]).T.contiguous()
        return self._matched(receivers, x, y) * covered

    def _matched(self, receivers: Receivers, x: Tensor, y: Tensor) -> Tensor:
        if self.in_watts:
            return CoupledAperture(self).matched_currents(receivers, x, y)
        return response(receivers, x, y, None, self.wavelength, self.impedance).conj()

    def _currents(self, receivers: Receivers, amplitudes: Tensor) -> Tensor:
        """[B, S, I, J]: the currents at the nodes of a product rule, times the roots of their weights."""
        self._check_radiating_size()
        receivers, size = self.placement.localize(receivers), (self.width, self.height)
        # The rule integrates a current times its conjugate, and times any plane wave.
        edge_phase = math.pi * self.width / self.wavelength, math.pi * self.height / self.wavelength
        needed = [self._needed_orders(receivers, None, phase) for phase in (None, edge_phase)]
        least = needed[0].new_tensor([CoupledAperture(self).degrees if self.in_watts else (2, 2)])
        orders = tuple(torch.cat([*needed, least]).amax(0).tolist())
        check_orders(orders, "A receiver is too near the aperture.")
        x, y, weights = product_rule(orders, size, receivers.positions)
        if self.in_watts:
            matched = CoupledAperture(self).matched_at_nodes(receivers, orders)
        else:
            matched = self._matched(receivers, x, y)
        return (amplitudes.mT @ matched * weights.sqrt()).unflatten(-1, orders)

    def _power_flow(self, currents: Tensor) -> PowerFlow:
        sides = zip(currents.shape[-2:], (self.width, self.height), strict=True)
        return self._series_power_flow(currents, *(node_spectra(*side, currents.real) for side in sides))

    def _local_gram(self, receivers: Receivers, others: Receivers | None) -> Tensor:
        def integrate(samples: Tensor | slice, orders: Orders) -> Tensor:
            return self._integrate(receivers.take(samples), others and others.take(samples), orders)

        with full_precision(receivers.positions.device):
            if self.in_watts:
                return CoupledAperture(self).gram(receivers, others)
            orders = self._orders(receivers, others)
            if others is None and (gram := gram_in_kernel(self, receivers, orders)) is not None:
                return gram
            integrals = self._integrate_by_order(orders, integrate)
        return unpack(integrals) if others is None else integrals

    def _integrate(self, rows: Receivers, columns: Receivers | None, orders: Orders) -> Tensor:
        """The Gram matrix between rows and columns or, without columns, that of the rows in packed form."""
        x, y, weights = product_rule(orders, (self.width, self.height), rows.positions)
        gain = weights.sqrt() * (self.impedance / (2 * self.wavelength))
        groups = [rows] if columns is None else [rows, columns]
        num_receivers = sum(group.positions.shape[1] for group in groups)
        # Chunks are a quarter smaller than elsewhere, so that the whole workspace stays in the cache.
        load = math.ceil(4 / 3 * num_receivers)
        # A fine rule is summed in strips, so memory stays bounded however near a receiver is.
        strips = Sources.at(x, y, None, gain).split(chunk_size(load, x.device))

        size = chunk_size(load * len(gain), x.device)
        entries = min(size, len(rows.positions)) * num_receivers * len(strips[0].x)
        workspace = Workspace(entries if columns is None else 0, rows)

        def product(strip: Sources, left: Targets, right: Targets | None = None) -> Tensor:
            if right is None:
                scratch = workspace.scratch(*left.x.shape[:2], len(strip.x))
                return packed_gram(*response_parts(left, strip, self.wavelength, scratch), scratch[0])
            return cross_gram(
                *response_parts(left, strip, self.wavelength), *response_parts(right, strip, self.wavelength)
            )

        chunks = zip(*(Targets.at(group, self.wavelength).split(size) for group in groups), strict=True)
        blocks = (reduce(torch.add, (product(strip, *chunk) for strip in strips)) for chunk in chunks)
        return join(blocks, len(rows.positions))
