"""Give a geometry its receiving arrays, with as many modes as its apertures need."""

from dataclasses import replace

import torch
from torch import Tensor

from capatorch._utils.arguments import whole_number
from capatorch._utils.limits import MAX_RECEIVERS, check_size
from capatorch.channels.array import Array
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.links import Geometry
from capatorch.channels.panels import check_same_wave
from capatorch.channels.receiving import Receiving, check_receiving_array

# The share of an aperture's received power that its modes may leave out.
MODE_TOLERANCE = 1e-8
TRIED_COUNTS = (24, 64, MAX_RECEIVERS)
ROLES = ("user", "eavesdropper")


def with_receiving_arrays(
    geometry: Geometry,
    num_users: int,
    arrays: tuple[Array | None, Array | None],
    antennas: tuple[int | None, int | None],
    streams: int | None,
) -> Geometry:
    """`arrays` and `antennas` are the users' and the eavesdroppers'. A user keeps a mode for each stream."""
    if arrays == (None, None) and all(
        count is None or (type(count) is int and count == 1) for count in antennas
    ):
        return geometry
    for role, array in zip(ROLES, arrays, strict=True):
        check_receiving_array(role, array)
        if array is not None:
            check_same_wave(f"{role}_array", array, "the transmitter", geometry.array)
    counts = [
        given if given is not None else array.num_ports if isinstance(array, DiscreteArray) else 1
        for array, given in zip(arrays, antennas, strict=True)
    ]

    def with_counts() -> Geometry:
        return replace(geometry, receiving=Receiving(num_users, *arrays, *counts))  # type: ignore[arg-type]

    chosen = [
        side for side in (0, 1) if isinstance(arrays[side], ContinuousAperture) and antennas[side] is None
    ]
    for side in chosen:
        counts[side] = _modes_needed(with_counts(), side)
    if 0 in chosen and streams is not None:
        counts[0] = max(counts[0], whole_number("streams", streams, 1))
    result = with_counts()
    if chosen and result.num_rows > MAX_RECEIVERS:
        raise ValueError(
            f"the receiving apertures need {counts[0]} modes for each user and {counts[1]} for each "
            f"eavesdropper, {result.num_rows:,} rows in all, over the limit of {MAX_RECEIVERS}. Keep "
            "fewer with user_antennas= and eavesdropper_antennas=; mode_error() says what that leaves out."
        )
    check_size(geometry.positions.shape[:-2], result.num_rows)
    return result


def mode_error(geometry: Geometry) -> Tensor:
    """[..., K + Q], the share of each receiver's power that its rows leave out."""
    if (receiving := geometry.receiving) is None:
        return torch.zeros_like(geometry.positions[..., 0])
    shares = geometry.left_out((receiving.user_antennas, receiving.eavesdropper_antennas))
    return torch.cat([share[..., -1] for share in shares], -1).to(geometry.positions.dtype)


def _modes_needed(geometry: Geometry, side: int) -> int:
    """By the most demanding user (side 0) or eavesdropper (side 1) of the batch."""
    if geometry.positions.is_meta:
        raise ValueError(f"positions on the meta device cannot choose modes; pass {ROLES[side]}_antennas")
    for count in TRIED_COUNTS:
        shares = geometry.left_out((1, count) if side else (count, 1))[side]
        needed = int((shares > MODE_TOLERANCE).sum(-1).max()) + 1 if shares.numel() else 1
        if needed <= count:
            return needed
    raise ValueError(
        f"{ROLES[side]}_array has more than {MAX_RECEIVERS} modes that matter. Keep fewer with "
        f"{ROLES[side]}_antennas=; mode_error() says what that leaves out."
    )
