"""Who hears what: how eavesdroppers cooperate, and what covers a stream from them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, identity


@dataclass(frozen=True)
class Threat:
    r"""What the eavesdroppers can do. The default is the paper's: all collude, and cancel all interference.

    At unit noise, let $f_s$ be the fields of stream $s$ at one coalition. Stream $k$ leaks at the SINR

    $$\Gamma_k = \max_\text{coalitions} f_k^H \Big(I + \sum_{s\ \text{covers}\ k} f_s f_s^H\Big)^{-1} f_k.$$

    Artificial noise always covers a stream. The other users' streams do unless they are cancelled.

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
        """The eavesdroppers of each coalition, counted from 0."""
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

    def leaked(self, fields: Tensor, num_users: int) -> Tensor:
        """Γ_k [..., K], from the eavesdroppers' `fields` [..., Q, K + L] at unit noise, users first."""
        size, streams = fields.shape[-2:]
        uncovered = self.cancels_interference and streams == num_users
        if size == 0 or (uncovered and len(self.coalitions(size)) == 1):
            return abs2(fields[..., :num_users]).sum(-2)
        return self._overhear(fields, num_users)[0].amax(-1)

    def _overhear(self, fields: Tensor, num_users: int) -> tuple[Tensor, Tensor]:
        """Each coalition's SINR [..., K, C] on each stream, and its MMSE filters [..., K, Q] side by side."""
        own = fields[..., :num_users].mT
        if self._is_diagonal(fields, num_users):
            filters = own / self._variances(fields, num_users)
        elif self.cancels_interference:
            covariance = self._covariances(fields, num_users).squeeze(-3)
            filters = torch.linalg.solve_ex(covariance, own.mT).result.mT
        else:
            covariances = self._covariances(fields, num_users)
            filters = torch.linalg.solve_ex(covariances, own.unsqueeze(-1)).result.squeeze(-1)
        shares = (own.conj() * filters).real
        return (shares @ self._members(fields.shape[-2], shares).mT).relu(), filters

    def _precisions(self, fields: Tensor, num_users: int) -> Tensor:
        """[..., K or 1, Q, Q], the inverse covariance of what covers each stream; a block a coalition."""
        if self._is_diagonal(fields, num_users):
            return torch.diag_embed(self._variances(fields, num_users).reciprocal()).to(fields.dtype)
        return torch.linalg.inv_ex(self._covariances(fields, num_users)).inverse

    def _members(self, num_eavesdroppers: int, like: Tensor) -> Tensor:
        """[C, Q], 1 where an eavesdropper is in a coalition. With nobody there is one empty coalition."""
        if self.collusion == "all" or num_eavesdroppers == 0:
            return like.new_ones(1, num_eavesdroppers)
        eye = identity(num_eavesdroppers, like)
        if self.collusion == "none":
            return eye
        groups = self.coalitions(num_eavesdroppers)
        return torch.stack([torch.stack([eye[q] for q in members]).sum(0) for members in groups])

    def _covers(self, num_users: int, num_streams: int, like: Tensor) -> Tensor:
        """[K or 1, K + L], 1 where a stream covers a user's.

        A mask, because subtracting the user's own stream from the total would cancel at high SNR.
        """
        users = identity(num_streams, like)[:num_users]
        return 1 - (users.sum(0, keepdim=True) if self.cancels_interference else users)

    def _is_diagonal(self, fields: Tensor, num_users: int) -> bool:
        size, streams = fields.shape[-2:]
        return len(self.coalitions(size)) == size or (self.cancels_interference and streams == num_users)

    def _variances(self, fields: Tensor, num_users: int) -> Tensor:
        gains = abs2(fields)
        return 1 + (gains @ self._covers(num_users, fields.shape[-1], gains).mT).mT

    def _covariances(self, fields: Tensor, num_users: int) -> Tensor:
        size, streams = fields.shape[-2:]
        members = self._members(size, fields)
        cover = fields.unsqueeze(-3) * self._covers(num_users, streams, fields).unsqueeze(-2)
        covariances = (cover.flatten(-3, -2) @ fields.mH).unflatten(-2, cover.shape[-3:-1])
        return identity(size, fields) + covariances * (members.mT @ members)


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
