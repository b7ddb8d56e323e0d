"""The measurements. Each returns a header and rows."""

import os
from functools import partial
from unittest import mock

import numpy as np
import torch

import capatorch as ct
from benchmarks import measure, rivals
from benchmarks.bench import SCENARIO, against, number
from benchmarks.calls import calls
from benchmarks.constraints import antennas, constraints
from benchmarks.kernels import arithmetic, general_arithmetic, start_up
from benchmarks.models import general, models, noise_memory, several_antennas
from capatorch.native import policy
from examples.power_iteration import PowerIteration


def quality(bench):
    many, some, network = bench.drops(2000), bench.drops(200), bench.pretrained()
    fixed = {"max_iterations": 10, "tolerance": None}

    def both(name, build, eager=many, compiled=many):
        return {
            name: bench.batched(build(), eager),
            f"{name}, compiled": bench.batched(bench.compiled(build()), compiled),
        }

    jobs = {
        "Looped NumPy FP-BCD": bench.looped(some),
        **both("Network", bench.pretrained),
        "Network, compiled, complex64": bench.batched(
            bench.compiled(bench.pretrained()), many.to(torch.complex64)
        ),
        **both("Network `no_search`", partial(bench.pretrained, "no_search")),
        **both("Network `plain`", partial(bench.pretrained, "plain"), some),
        **both("AcceleratedFP", ct.AcceleratedFP),
        "Network, then AcceleratedFP": bench.batched(ct.AcceleratedFP(init=network), many),
        **both("MultiStart", ct.MultiStart, some),
        **both("FPBCD", ct.FPBCD, some, some),
        "Looped NumPy, 10 iterations": bench.looped(some, **fixed),
        "FPBCD, the same 10 iterations": bench.batched(ct.FPBCD(init="mrt", **fixed), many),
        "Power iteration": bench.batched(PowerIteration(), some),
        "Looped torch L-BFGS": measure.Looped(rivals.lbfgs, list(some)),
        "RZF": bench.batched(ct.RZF(), many),
        "ZF": bench.batched(ct.ZF(), many),
        "MRT": bench.batched(ct.MRT(), many),
    }
    times = bench.race(*jobs.values(), turns=5)
    best = jobs["MultiStart"].result.sum().item()
    for (name, job), time in zip(jobs.items(), times, strict=True):
        # `some` are the first of `many`, so every share is over the same drops.
        bench.points[name] = time, 100 * float(sum(job.result[: len(some)])) / best
    rows = [
        [name, f"{share:.2f}", number(time), number(times[0] / time)]
        for name, (time, share) in bench.points.items()
    ]
    return ["Solver", "% of MultiStart's WSSR", "µs a problem", "Times the looped solver"], rows


def batches(bench):
    solvers, rows = bench.eager_and_compiled(), []
    for count in (1, 10, 100, 1000, 10_000):
        jobs = [bench.batched(solver, bench.drops(count)) for solver in solvers.values()]
        looped, *times = bench.race(bench.looped(), *jobs)
        rows.append([f"{count:,}", *(against(looped, time) for time in times)])
    return ["Batch", *solvers], rows


def users(bench):
    solvers, rows = bench.eager_and_compiled(), []
    for count in (4,) if bench.quick else (4, 8, 16, 32, 64):
        problem = bench.drops(max(48, 65_536 // count**2), num_users=count)
        few = problem[: max(3, 3200 // count**2)]
        loop = bench.looped(few)
        jobs = [bench.batched(solver, problem) for solver in solvers.values()]
        looped, *times = bench.race(loop, *jobs)
        gains = (f"{job.result[: len(few)].sum().item() / sum(loop.result):.3f}" for job in jobs[1::2])
        rows.append(
            [count, number(looped), *(against(looped, time) for time in times), ", ".join(gains), len(few)]
        )
    return ["K", "Looped", *solvers, "WSSR / looped", "Drops looped"], rows


def precision_and_threads(bench):
    solvers = {
        "Network": (bench.pretrained(), 4000),
        "Network, compiled": (bench.compiled(bench.pretrained()), 8000),
        "AcceleratedFP, compiled": (bench.compiled(ct.AcceleratedFP()), 8000),
        "MultiStart, compiled": (bench.compiled(ct.MultiStart()), 1000),
    }
    rows, most = [], min(os.cpu_count() or 1, 8)
    for dtype in (torch.complex128, torch.complex64):
        jobs = [bench.batched(solver, bench.drops(count, dtype)) for solver, count in solvers.values()]
        times = bench.race(*jobs, *(measure.Threaded(job, most) for job in jobs))
        one, several, name = times[: len(jobs)], times[len(jobs) :], str(dtype).removeprefix("torch.")
        rows.append([name, 1, *map(number, one)])
        rows.append([name, most, *(f"{number(b)} ({a / b:.2f}×)" for a, b in zip(one, several, strict=True))])
    return ["Precision", "Threads", *solvers], rows


def gram(bench):
    aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9)
    receivers = [part.to(bench.device) for part in SCENARIO.sample_positions(bench.size(4000), seed=77)]
    positions = torch.cat(receivers, 1).cpu().numpy()[:1000]
    exact = rivals.looped_grams(positions, 24)
    norms = np.sqrt(exact.diagonal(axis1=1, axis2=2).real)

    def error(grams):
        return (np.abs(grams - exact) / norms[:, None] / norms[..., None]).max()

    order = next(order for order in range(2, 24) if error(rivals.looped_grams(positions, order)) < 1e-8)

    def build(native):
        with mock.patch.object(policy, "compiled_solvers", native and not bench.quick):
            return ct.Problem.from_positions(aperture, *receivers, power=1e-3, noise=5.6e-3).gram

    count = len(build(native=True))
    jobs = {
        f"Looped NumPy, order {order} (the lowest under 1e-8)": measure.Batched(
            lambda: torch.from_numpy(rivals.looped_grams(positions, order)), len(positions)
        ),
        "`Problem.from_positions` in torch": measure.Batched(partial(build, False), count),
        "The same in its kernel": measure.Batched(partial(build, True), count),
    }
    times = bench.race(*jobs.values(), turns=5)
    rows = [
        [name, number(time), number(times[0] / time), f"{error(job.result[:1000].cpu().numpy()):.0e}"]
        for (name, job), time in zip(jobs.items(), times, strict=True)
    ]
    return ["Method", "µs a problem", "Times the loop", "Largest error"], rows


def coupling(bench):
    receivers = [part.to(bench.device) for part in SCENARIO.sample_positions(bench.size(4000), seed=77)]
    network, rows = bench.compiled(bench.pretrained()), []
    models = {"None": (None, 1e-3, 5.6e-3), "Copper": (ct.Coupling(), "30 dBm", "-60 dBm")}
    for name, (coupled, power, noise) in models.items():
        aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9, coupling=coupled)
        build = partial(ct.Problem.from_positions, aperture, power=power, noise=noise)
        seconds, first = measure.once(partial(build, *(part[:30] for part in receivers)), bench.device)
        job = measure.Batched(lambda build=build: network(build(*receivers)).wssr, len(receivers[0]))
        job.run(0, 1)
        loop = bench.looped(first)
        looped, time = bench.race(loop, job)
        gain = job.result[: len(first)].sum().item() / sum(loop.result)
        rows.append([name, f"{seconds:.2f}", number(looped), against(looped, time), f"{gain:.3f}"])
    return [
        "Coupling",
        "First call (s)",
        "Looped, from Gram matrices",
        "From positions",
        "WSSR / looped",
    ], rows


def training(bench):
    problem, rows = bench.drops(128), []
    for name in ("default", "no_search", "plain"):
        solver = bench.pretrained(name).requires_grad_()
        optimizer = torch.optim.Adam(solver.parameters(), lr=1e-5)

        @torch.enable_grad()
        def step(solver=solver, optimizer=optimizer):
            optimizer.zero_grad()
            (-solver(problem).wssr.mean()).backward()
            optimizer.step()

        forward, time = bench.race(bench.batched(solver, problem), measure.Batched(step, len(problem)))
        rows.append([f"`{name}`", f"{time * len(problem) / 1e3:.1f}", f"{time / forward:.1f}"])
    return ["Network", "ms a step", "Times a forward pass"], rows


def memory(bench):
    network = bench.compiled(bench.pretrained())
    stream = partial(ct.stream_rates, network, SCENARIO, device=bench.device, progress=False)
    cases = [
        ("10,000 drops in one batch", 10_000, lambda count: network(bench.drops(count))),
        ("100,000 drops in one batch", 100_000, lambda count: network(bench.drops(count))),
        ("1,000,000 drops by `stream_rates`", 1_000_000, stream),
    ]
    stream(bench.size(1000))
    rows = []
    for name, count, run in cases:
        call = partial(run, bench.size(count))
        seconds, peak = measure.once(partial(measure.peak_megabytes, call, bench.device), bench.device)
        rows.append([name, f"{peak:,.0f}", f"{seconds:.1f}"])
    return ["Run", "Peak MB", "Seconds"], rows


# Memory comes first, before the other sections have grown the process.
SECTIONS = {
    section.__name__: section
    for section in (
        memory,
        noise_memory,
        quality,
        batches,
        users,
        precision_and_threads,
        gram,
        arithmetic,
        start_up,
        calls,
        training,
        general,
        general_arithmetic,
        models,
        several_antennas,
        constraints,
        antennas,
        coupling,
    )
}

# These go only to the output folder.
NOT_IN_DOCS = "noise_memory", "batches", "precision_and_threads", "training"
