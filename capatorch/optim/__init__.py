"""The mathematics of the solvers, as plain functions."""
