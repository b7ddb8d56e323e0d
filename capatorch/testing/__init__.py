"""Put a solver of your own through what the built-in ones must pass."""

from capatorch.testing.checks import check_solver

__all__ = ["check_solver"]
