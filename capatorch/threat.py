"""Who hears what: how eavesdroppers cooperate, and what covers a stream from them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.tensors import abs2
from capatorch.listeners import listen_as_coalitions, ownership


@dataclass(frozen=True)
class Threat:
    r"""What the eavesdroppers can do. The default is the paper's: all collude, and cancel all interference.

    At unit noise, let $f_s$ be the fields of stream $s$ at one coalition. Stream $k$ leaks at the SINR

    $$\Gamma_k = \max_\text{coalitions} f_k^H \Big(I + \sum_{s\ \text{covers}\ k} f_s f_s^H\Big)^{-1} f_k.$$

    Artificial noise always covers a stream. The other users' streams do unless they are cancelled.
    For another threat, subclass this and override `coalitions` or `covers`: solvers and scores read both.

    Args:
        collusion: "all" combine their signals; with "none" each listens alone and the worst one counts;
            or a whole number for each eavesdropper, where equal labels make a coalition. That is also
            how to model one eavesdropper with several antennas.
        cancels_interference: whether they remove the other users' streams before decoding one.

    Examples:
        >>> ct.Threat(collusion=[0, 0, 1]).coalitions(3)
        [[0, 1], [2]]
    """

    collusion: Literal["all", "none"] | Sequence[int] = "all"
    cancels_interference: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "collusion", _checked_collusion(self.collusion))
        if not isinstance(self.cancels_interference, bool | np.bool_):
            raise TypeError(f"cancels_interference must be True or False, not {self.cancels_interference!r}")
        object.__setattr__(self, "cancels_interference", bool(self.cancels_interference))

    def coalitions(self, num_eavesdroppers: int) -> list[list[int]]:
        """The eavesdroppers of each coalition, counted from 0. In a subclass, coalitions may overlap."""
        everyone = list(range(num_eavesdroppers))
        if self.collusion == "all":
            return [everyone] if everyone else []
        if self.collusion == "none":
            return [[index] for index in everyone]
        if len(self.collusion) != num_eavesdroppers:
            raise ValueError(
                f"collusion has {len(self.collusion)} labels for {num_eavesdroppers} eavesdroppers"
            )
        labels = list(self.collusion)
        return [[q for q in everyone if labels[q] == label] for label in dict.fromkeys(labels)]

    def covers(self, own: Tensor) -> Tensor:
        """[K or 1, S], the share of each stream's power that is left when a coalition decodes user k.

        Args:
            own: [K, S], 1 where a stream is user k's own. A stream that nobody owns is artificial noise.
        """
        return 1 - (own.sum(0, keepdim=True) if self.cancels_interference else own)

    def leaked(self, fields: Tensor, num_users: int) -> Tensor:
        """Γ_k [..., K], from the eavesdroppers' `fields` [..., Q, K + L] at unit noise, users first."""
        size, streams = fields.shape[-2:]
        if size == 0 or (self._is_uncovered(streams - num_users) and self._is_one_coalition(size)):
            return abs2(fields[..., :num_users]).sum(-2)
        return self._listen(fields, num_users, 1, 1).expm1()

    def _leakage(self, fields: Tensor, num_users: int, streams: int, antennas: int) -> Tensor:
        """[..., K] in nats, where each user has `streams` columns and each eavesdropper `antennas` rows."""
        if fields.shape[-2] == 0:
            return fields.real.new_zeros(*fields.shape[:-2], num_users)
        if streams == antennas == 1:
            return self.leaked(fields, num_users).log1p()
        if self._has_own_leakage:
            raise TypeError(
                f"{type(self).__name__}.leaked serves one stream for each user and one antenna for each "
                "eavesdropper; for more, override coalitions and covers instead"
            )
        return self._listen(fields, num_users, streams, antennas)

    def _listen(self, fields: Tensor, num_users: int, streams: int, antennas: int) -> Tensor:
        covers = self._covers(num_users, streams, fields.shape[-1], fields.real)
        return listen_as_coalitions(self._blocks(fields, antennas), num_users, streams, covers).rate.amax(-2)

    def _blocks(self, rows: Tensor, antennas: int) -> Tensor:
        """The eavesdroppers' `rows` [..., Q·antennas, X] as coalitions [..., C, E, X], padded with zeros."""
        count = rows.shape[-2] // antennas
        coalitions = self.coalitions(count)
        if not coalitions:
            return rows.new_zeros(*rows.shape[:-2], 0, 1, rows.shape[-1])
        size = max(map(len, coalitions))
        members = [member for group in coalitions for member in [*group, *[count] * (size - len(group))]]
        if members != list(range(count)):
            each = (*rows.split(antennas, -2), torch.zeros_like(rows[..., :antennas, :]))
            rows = torch.cat([each[member] for member in members], -2)
        return rows.unflatten(-2, (len(coalitions), size * antennas))

    def _covers(self, num_users: int, streams: int, num_streams: int, like: Tensor) -> Tensor | None:
        """`covers`, or None where nothing covers any stream."""
        if self._is_uncovered(num_streams - num_users * streams):
            return None
        return self.covers(ownership(num_users, streams, num_streams, like))

    def _is_uncovered(self, noise_streams: int) -> bool:
        return type(self).covers is Threat.covers and self.cancels_interference and noise_streams == 0

    def _is_one_coalition(self, num_eavesdroppers: int) -> bool:
        return self.coalitions(num_eavesdroppers) == [list(range(num_eavesdroppers))]

    def _is_papers(self, num_eavesdroppers: int, artificial_noise: bool) -> bool:
        plain = self._is_uncovered(artificial_noise) and not self._has_own_leakage
        return plain and self._is_one_coalition(num_eavesdroppers)

    @property
    def _has_own_leakage(self) -> bool:
        return type(self).leaked is not Threat.leaked


def _checked_collusion(given: object) -> str | tuple[int, ...]:
    choices = "collusion must be 'all', 'none', or a whole number for each eavesdropper such as [0, 0, 1]"
    if isinstance(given, str):
        if given not in ("all", "none"):
            raise ValueError(f"{choices}, not {given!r}")
        return given
    labels = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    if not isinstance(labels, list | tuple | range) or not all(
        isinstance(label, numbers.Integral) and not isinstance(label, bool) for label in labels
    ):
        raise TypeError(f"{choices}, not {given!r:.60}")
    return tuple(map(int, labels))


PAPER_THREAT = Threat()
