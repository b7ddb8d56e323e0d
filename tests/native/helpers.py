"""Compiled twins that cannot fall back to torch unseen."""

import copy
import warnings
from unittest import mock

import capatorch as ct

SOLVERS = {
    "default": ct.UnrolledFPBCD.pretrained,
    "no_search": lambda: ct.UnrolledFPBCD.pretrained("no_search"),
    "plain": lambda: ct.UnrolledFPBCD.pretrained("plain"),
    "accelerated": ct.AcceleratedFP,
    "fpbcd": lambda: ct.FPBCD(max_iterations=8),
    "multistart": lambda: ct.MultiStart(effort=2, max_iterations=40),
}


def compiled(solver):
    twin = copy.deepcopy(solver)
    twin.compile()
    return twin


def in_kernel(solver, *arguments, **options):
    refusal = AssertionError("this call fell back to torch")
    with mock.patch.object(ct.Solver, "_solve_in_torch", side_effect=refusal), warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba does not work")
        return solver(*arguments, **options)


def native(solver, *arguments):
    return in_kernel(compiled(solver), *arguments)
