"""Train any module from `Problem` to `Solution` with Lightning. docs/training.md is the manual."""

from capatorch.training.data import BeamformingData
from capatorch.training.module import BeamformingModule

__all__ = ["BeamformingData", "BeamformingModule"]
