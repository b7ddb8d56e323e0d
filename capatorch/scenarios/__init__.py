"""Seeded random drops of users and eavesdroppers."""

from capatorch.scenarios.base import BaseScenario
from capatorch.scenarios.fading import FadingScenario
from capatorch.scenarios.geometric import ARRAY_KINDS, ArrayKind, Scenario, build_array

__all__ = ["ARRAY_KINDS", "ArrayKind", "BaseScenario", "FadingScenario", "Scenario", "build_array"]
