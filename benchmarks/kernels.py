"""What the native kernels cost to start, and how near they come to the processor's arithmetic."""

import os
import subprocess
import sys
import tempfile

import torch

import capatorch as ct
from benchmarks.bench import number
from capatorch.nn.features import FEATURES
from capatorch.optim.general.lbfgs import LENGTH
from capatorch.optim.walk import search_rounds

FIRST_CALL = """
import time, capatorch as ct
solver, problem = {}, ct.Scenario({}).sample(1)
start = time.process_time()
solver.compile()
solver(problem)
print(time.process_time() - start)
"""

# Operations in the ratio, the logarithm and the sum that score one user after one move.
OPERATIONS_A_RATE = 20


def start_up(bench):
    def first_call(solver, cache):
        if bench.quick:
            return 0.0
        command, environment = (
            [sys.executable, "-c", FIRST_CALL.format(*solver)],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)

    kernels = {
        "Networks": ("ct.UnrolledFPBCD.pretrained()", ""),
        "AcceleratedFP, MultiStart, FPBCD": ("ct.AcceleratedFP()", ""),
        "The general iteration, its starts and its choice of streams": (
            "ct.AcceleratedFP()",
            "artificial_noise=True",
        ),
    }
    with tempfile.TemporaryDirectory() as cache:
        rows = [
            [name, *(f"{first_call(solver, cache):.1f}" for _ in range(2))]
            for name, solver in kernels.items()
        ]
    return ["Kernel", "First ever call (s)", "First call of a later process (s)"], rows


def multiply_adds(network, users, eavesdroppers):
    """One problem's real multiply-adds in double and in single precision: matrix work and move scores."""
    size, layers, width = users + eavesdroppers, network.num_layers, network.width
    substitutions = sum((size - k) ** 2 / 2 + size**2 / 2 + size for k in range(users))
    directions = (size**3 - eavesdroppers**3) / 6 + users * eavesdroppers**3 / 6 + substitutions
    complex_products = (layers + 1) * directions + size**2 * users
    single = layers * (users * width * (len(FEATURES) + users + 2 * width + 4) + width**2)
    if network.init == "search":
        moves, sweep = 2 * search_rounds(users), users**2 / 2 + users * eavesdroppers
        complex_products += users**3 / 2 + eavesdroppers * size**2 + (users + moves) * sweep
        single += moves * users**2 * OPERATIONS_A_RATE
    return 4 * complex_products, single


def arithmetic(bench):
    from benchmarks.peak import multiply_adds_job

    peaks, rows = [multiply_adds_job(dtype) for dtype in ("float64", "float32")], []
    for name, users in (("default", 8), ("default", 32), ("no_search", 8), ("no_search", 32)):
        network = bench.compiled(bench.pretrained(name))
        job = bench.batched(network, bench.drops(256_000 // users**2, num_users=users))
        time, *costs = bench.race(job, *peaks)
        counts = multiply_adds(network, users, 3)
        limit = sum(count * cost for count, cost in zip(counts, costs, strict=True))
        thousands = " + ".join(f"{count / 1e3:,.0f}" for count in counts)
        rows.append(
            [f"`{name}`", users, thousands, number(limit), number(time), f"{100 * limit / time:.0f} %"]
        )
    return ["Network", "K", "Thousand multiply-adds", "Limit (µs)", "Reached (µs)", "Share"], rows


def step_multiply_adds(users, eavesdroppers):
    """The real multiply-adds in the matrix work of one general step, with lone eavesdroppers and noise."""
    size, small = users + eavesdroppers, 1 + eavesdroppers
    shared = users * size**2 / 2 + size**3 / 6 + size**3 / 2 + size * (users + eavesdroppers * size)
    by_stream = 2 * size**2 + 4 * small * size + small**3 / 3 + 3 * small**2
    fields_and_gradient = 2 * size**3
    return 4 * (shared + size * by_stream + fields_and_gradient) + 2 * (8 * LENGTH + 16) * size**2


def general_arithmetic(bench):
    from benchmarks.peak import multiply_adds_job

    rows, steps = [], 2 if bench.quick else 20
    for users in (8, 32)[: 1 if bench.quick else 2]:
        problem = bench.drops(16_384 // users**2, num_users=users, collusion="none", artificial_noise=True)
        # The difference of two runs leaves out all but the steps.
        solvers = (ct.AcceleratedFP(init="rzf", max_iterations=count, tolerance=None) for count in (steps, 1))
        jobs = [bench.batched(bench.compiled(solver), problem) for solver in solvers]
        longer, shorter, cost = bench.race(*jobs, multiply_adds_job("float64"))
        count, time = step_multiply_adds(users, 3), max(longer - shorter, torch.finfo().eps) / (steps - 1)
        share = f"{100 * count * cost / time:.0f} %"
        rows.append([users, f"{count / 1e3:,.0f}", number(count * cost), number(time), share])
    return ["K, for one general step", "Thousand multiply-adds", "Limit (µs)", "Reached (µs)", "Share"], rows
