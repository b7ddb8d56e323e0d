"""Read problems from tables and from NumPy, MATLAB, PyTorch and HDF5 files, and save solutions."""

from capatorch.io.problems import read_problem
from capatorch.io.solutions import load_solution, save_solution

__all__ = ["load_solution", "read_problem", "save_solution"]
