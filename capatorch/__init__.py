"""Learning-augmented secure beamforming for continuous aperture arrays.

The names here are the public API, with those that `capatorch.io`, `capatorch.plots`,
`capatorch.experiments` and `capatorch.training` export. Every other module may change.
`objectives`, `constraints`, `uncertainty`, `optim`, `metrics` and `testing` list theirs in `__all__`.
"""

from capatorch import _moved, constraints, metrics, objectives, optim, testing, uncertainty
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
from capatorch.delivery import Delivered
from capatorch.estimates import draw_estimate, with_sigma_points
from capatorch.metrics import Score
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.problem import Problem
from capatorch.scenarios import BaseScenario, FadingScenario, Scenario
from capatorch.solution import Solution, Status
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.base import IgnoredUncertaintyWarning, PrecoderResult, Result, Solver
from capatorch.solvers.baselines import MRT, RZF, ZF
from capatorch.solvers.fpbcd import FPBCD
from capatorch.solvers.multistart import MultiStart
from capatorch.solvers.null_space_noise import NullSpaceNoise
from capatorch.solvers.wmmse import WMMSE
from capatorch.streaming import StreamedScore, stream_rates
from capatorch.threat import Threat

__all__ = [
    "FPBCD",
    "MRT",
    "RZF",
    "WMMSE",
    "ZF",
    "AcceleratedFP",
    "Array",
    "BaseScenario",
    "ContinuousAperture",
    "Coupling",
    "Delivered",
    "DiscreteArray",
    "FadingScenario",
    "FiniteArray",
    "FourierAperture",
    "IgnoredUncertaintyWarning",
    "MultiStart",
    "NullSpaceNoise",
    "OverlapWarning",
    "Panels",
    "Placement",
    "PlacementWarning",
    "PrecisionWarning",
    "PrecoderResult",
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
    "constraints",
    "draw_estimate",
    "metrics",
    "objectives",
    "optim",
    "stream_rates",
    "testing",
    "uncertainty",
    "with_sigma_points",
]

_moved.install_old_names()
