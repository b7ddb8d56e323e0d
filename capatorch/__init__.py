"""Learning-augmented secure beamforming for continuous aperture arrays.

The names here are the public API, with those that `capatorch.io`, `capatorch.plots`,
`capatorch.experiments` and `capatorch.training` export. Every other module may change.
`objectives`, `optim`, `metrics` and `testing` list theirs in `__all__`.
"""

from capatorch import _moved, metrics, objectives, optim, testing
from capatorch._utils.limits import PrecisionWarning
from capatorch.channels.array import Array, FiniteArray
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.coupling import Coupling
from capatorch.channels.discrete import DiscreteArray, OverlapWarning
from capatorch.channels.fourier import FourierAperture
from capatorch.channels.green import Receivers
from capatorch.channels.panels import Panels
from capatorch.channels.placement import Placement, PlacementWarning
from capatorch.channels.scatterers import Scatterers
from capatorch.metrics import Score
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.problem import Problem
from capatorch.scenarios import BaseScenario, FadingScenario, Scenario
from capatorch.solution import Solution, Status
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.base import Result, Solver
from capatorch.solvers.baselines import MRT, RZF, ZF
from capatorch.solvers.fpbcd import FPBCD
from capatorch.solvers.multistart import MultiStart
from capatorch.solvers.null_space_noise import NullSpaceNoise
from capatorch.streaming import StreamedScore, stream_rates
from capatorch.threat import Threat
from capatorch.uncertainty import draw_estimate, with_sigma_points

__all__ = [
    "FPBCD",
    "MRT",
    "RZF",
    "ZF",
    "AcceleratedFP",
    "Array",
    "BaseScenario",
    "ContinuousAperture",
    "Coupling",
    "DiscreteArray",
    "FadingScenario",
    "FiniteArray",
    "FourierAperture",
    "MultiStart",
    "NullSpaceNoise",
    "OverlapWarning",
    "Panels",
    "Placement",
    "PlacementWarning",
    "PrecisionWarning",
    "Problem",
    "Receivers",
    "Result",
    "Scatterers",
    "Scenario",
    "Score",
    "Solution",
    "Solver",
    "Status",
    "StreamedScore",
    "Threat",
    "UnrolledFPBCD",
    "draw_estimate",
    "metrics",
    "objectives",
    "optim",
    "stream_rates",
    "testing",
    "with_sigma_points",
]

_moved.install_old_names()
