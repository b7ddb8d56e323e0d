r"""What a block of antennas learns of some streams: the MMSE receiver, and the rate that it reaches.

A user's antennas and a coalition of eavesdroppers are both such blocks. At unit noise, let $F$ be the fields
of the streams that the block decodes, and $Z$ the fields of those that cover them. Then

$$\Sigma = I + Z Z^H, \qquad W = I + F^H \Sigma^{-1} F, \qquad \text{rate} = \log \det W.$$

$W$ is the weight of WMMSE (Shi, Razaviyayn, Luo and He, 2011), and $\Sigma^{-1} F W^{-1}$ its receiver.
With one antenna and one stream these are numbers, and $W$ is 1 + SINR.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.linalg import invert_small
from capatorch._utils.tensors import abs2, diagonal, identity


class Listening(NamedTuple):
    """Blocks of R antennas, each of which decodes D streams.

    Attributes:
        precision: [..., R, R], Σ⁻¹.
        filters: [..., R, D], Σ⁻¹F.
        sinr: [..., D, D], W − I.
        rate: [...], log det W in nats.
    """

    precision: Tensor
    filters: Tensor
    sinr: Tensor
    rate: Tensor


def listen(signals: Tensor, cover: Tensor | None) -> Listening:
    """Decode `signals` F [..., R, D] under the interference covariance `cover`, ZZᴴ [..., R, R], if any."""
    eye = identity(signals.shape[-2], signals)
    if cover is None:
        precision, filters = eye.expand(*signals.shape[:-3], 1, -1, -1), signals
    else:
        precision = invert_small(eye.real + cover)
        filters = product(precision, signals)
    if signals.shape[-1] == 1:
        gains = (signals.conj() * filters).real
        sinr = gains if signals.shape[-2] == 1 else gains.sum(-2, keepdim=True).relu()
        return Listening(precision, filters, sinr, sinr[..., 0, 0].log1p())
    sinr = product(signals.mH, filters)
    root = torch.linalg.cholesky_ex(sinr + identity(signals.shape[-1], sinr)).L
    return Listening(precision, filters, sinr, 2 * diagonal(root).real.log().sum(-1))


def mmse_receiver(listening: Listening) -> tuple[Tensor, Tensor]:
    """The receiver U = Σ⁻¹FW⁻¹ [..., R, D], and the covariance of its errors, W⁻¹ [..., D, D]."""
    errors = invert_small(listening.sinr + identity(listening.sinr.shape[-1], listening.sinr))
    return product(listening.filters, errors), errors


def listen_as_users(fields: Tensor, num_users: int, streams: int, others: Tensor | None = None) -> Listening:
    """[..., K]: each user decodes its own streams from the users' `fields` [..., K·R, S].

    `others` [K, S] masks the streams that interfere. Subtracting the signal from the total would cancel.
    """
    blocks = fields.unflatten(-2, (num_users, -1))
    own = blocks[..., : num_users * streams].unflatten(-1, (num_users, streams)).diagonal(dim1=-4, dim2=-2)
    if others is None:
        others = 1 - ownership(num_users, streams, fields.shape[-1], fields.real)
    if blocks.shape[-2] == 1:
        cover = (abs2(fields) * others).sum(-1)[..., None, None]
    else:
        cover = (blocks * others.unsqueeze(1)) @ blocks.mH
    return listen(own.movedim(-1, -3), cover)


def listen_as_coalitions(blocks: Tensor, num_users: int, streams: int, covers: Tensor | None) -> Listening:
    """[..., C, K]: each coalition decodes each user's streams from its fields `blocks` [..., C, E, S].

    `covers` [K or 1, S] is the share of each stream's power that it cannot remove first.
    """
    signals = blocks[..., : num_users * streams].unflatten(-1, (num_users, streams)).transpose(-3, -2)
    if covers is None:
        return listen(signals, None)
    outer = outer_products(blocks)
    return listen(signals, (outer @ covers.mT.to(outer.dtype)).movedim(-1, -3))


def ownership(num_users: int, streams: int, num_streams: int, like: Tensor) -> Tensor:
    """[K, S], 1 where a stream is a user's own. The streams after the users' are artificial noise."""
    eye = identity(num_streams, like)[: num_users * streams]
    return eye if streams == 1 else eye.unflatten(0, (num_users, streams)).sum(1)


def outer_products(columns: Tensor) -> Tensor:
    """[..., R, R, S], f fᴴ for each column f of [..., R, S]. With one row they are real."""
    if columns.shape[-2] == 1:
        return abs2(columns).unsqueeze(-2)
    return columns.unsqueeze(-2) * columns.conj().unsqueeze(-3)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, elementwise where the inner size is 1, which is many times faster."""
    return left * right if left.shape[-1] == 1 else left @ right
