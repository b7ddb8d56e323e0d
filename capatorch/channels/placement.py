"""Where an array stands in the scene, and which way it faces."""

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, require, require_finite, to_tensor
from capatorch._utils.tensors import widen
from capatorch.channels.green import Receivers

DEFAULTS = {"center": (0.0, 0.0, 0.0), "normal": (0.0, 0.0, 1.0), "up": (0.0, 1.0, 0.0)}

# The sine of the least angle between `up` and `normal` that still defines a direction in the plane.
LEAST_SINE = 1e-6


class PlacementWarning(UserWarning):
    """The receivers lie in the array's own plane, which usually means that it faces the wrong way."""


class Placement:
    r"""The position and orientation of an array, kept as `array.placement`.

    An array has a frame of its own: its z axis is `normal`, its y axis is the part of `up` that lies
    in the array's plane, and its x axis is y × z. With these axes as the columns of $R$, the point $s$
    of that frame lies at $c + R s$ in the scene.

    Tensors are kept, not copied, so gradients reach them and an optimiser's steps move the array.

    Args:
        center: $c$, [3], in metres; by default the origin.
        normal: [3], the direction that the array faces, of any length; by default z.
        up: [3], the direction of the currents and the receivers' default polarisation; by default y.

    Examples:
        >>> mast = ct.Placement(center=[0, 0, 25], normal=[1, 0, 0], up=[0, 0, 1])
        >>> mast.to_local(torch.tensor([40.0, 3.0, 1.5]))
        tensor([  3.0000, -23.5000,  40.0000])
    """

    def __init__(
        self, center: TensorLike | None = None, normal: TensorLike | None = None, up: TensorLike | None = None
    ) -> None:
        self.center, self.normal, self.up = map(_vector, DEFAULTS, (center, normal, up))
        self.is_default = all(map(_is_default, DEFAULTS, (center, normal, up)))
        if not self.is_default:
            self._check_directions()

    def __repr__(self) -> str:
        return f"Placement({self._arguments()})"

    def axes(self, like: Tensor | None = None) -> Tensor:
        """[3, 3]: the array's own x, y and z as rows, with the precision and device of `like`."""
        like = widen(self.normal) if like is None else like
        z = _unit(self.normal.to(like))
        x = _unit(torch.linalg.cross(self.up.to(like), z))
        return torch.stack([x, torch.linalg.cross(z, x), z])

    def to_local(self, points: Tensor) -> Tensor:
        """Points [..., 3] of the scene, in the array's own frame."""
        if self.is_default:
            return points
        wide = widen(points)
        return ((wide - self.center.to(wide)) @ self.axes(wide).mT).to(points.dtype)

    def to_scene(self, points: Tensor) -> Tensor:
        """Points [..., 3] of the array's own frame, in the scene."""
        if self.is_default:
            return points
        wide = widen(points)
        return (wide @ self.axes(wide) + self.center.to(wide)).to(points.dtype)

    def localize(self, receivers: Receivers) -> Receivers:
        """Receivers of the scene, with their positions and polarisations in the array's own frame."""
        if self.is_default:
            return receivers
        positions, polarization = receivers
        turned = None if polarization is None else polarization @ self.axes(polarization).mT
        return Receivers(self.to_local(positions), turned)

    def _arguments(self) -> str:
        listed = {name: ", ".join(f"{x:.12g}" for x in getattr(self, name).tolist()) for name in DEFAULTS}
        return ", ".join(f"{name}=({numbers})" for name, numbers in listed.items())

    def _check_directions(self) -> None:
        normal, up = self.normal.detach(), self.up.detach()
        require("normal", normal.any(), "must not be zero")
        require("up", up.any(), "must not be zero")
        sine = torch.linalg.cross(_unit(up.to(normal)), _unit(normal)).norm()
        advice = "it is (0, 1, 0) unless given, and for ground coordinates you want up=(0, 0, 1)"
        require("up", sine > LEAST_SINE, f"must not be parallel to normal; {advice}")


def _vector(name: str, value: TensorLike | None) -> Tensor:
    vector = to_tensor(name, DEFAULTS[name] if value is None else value)
    if vector.shape != (3,):
        raise ValueError(f"{name} must be three numbers (x, y, z), not of shape {list(vector.shape)}")
    if value is not None:
        require_finite(name, vector)
    return vector


def _is_default(name: str, value: TensorLike | None) -> bool:
    """A tensor never is, since it may change or need a gradient."""
    return value is None or (
        not any(isinstance(part, Tensor) for part in (value, *value))  # type: ignore[misc]
        and tuple(value) == DEFAULTS[name]  # type: ignore[arg-type]
    )


def _unit(vector: Tensor) -> Tensor:
    return vector / vector.norm()
