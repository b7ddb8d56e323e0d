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
        coalitions = self.coalitions(fields.shape[-2])
        if len(coalitions) <= 1:
            return self._leaked_to(fields, num_users)
        if len(coalitions) == fields.shape[-2]:
            return self._leaked_to(fields.unsqueeze(-2), num_users).amax(-2)
        blocks = [torch.stack([fields[..., q, :] for q in members], -2) for members in coalitions]
        return torch.stack([self._leaked_to(block, num_users) for block in blocks]).amax(0)

    def _leaked_to(self, fields: Tensor, num_users: int) -> Tensor:
        size, streams = fields.shape[-2:]
        own = fields[..., :num_users]
        if size == 0 or (self.cancels_interference and streams == num_users):
            return abs2(own).sum(-2)
        if self.cancels_interference:
            noise = fields[..., num_users:]
            whitened = torch.linalg.solve_ex(identity(size, fields) + noise @ noise.mH, own).result
            return torch.linalg.vecdot(own, whitened, dim=-2).real.relu()
        # Masked for each user, because subtracting its own stream from the total would cancel at high SNR.
        cover = fields.unsqueeze(-3) * (1 - identity(streams, fields)[:num_users, None])
        columns = own.mT.unsqueeze(-1)
        whitened = torch.linalg.solve_ex(identity(size, fields) + cover @ cover.mH, columns).result
        return (columns.conj() * whitened).real.sum((-2, -1)).relu()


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
