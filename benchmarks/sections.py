"""The measurements. Each returns a title, a header and rows."""

import os
from functools import partial

import numpy as np
import torch

import capatorch as ct
from benchmarks import measure, rivals
from benchmarks.bench import SCENARIO


def quality(bench):
    many, some, network = bench.drops(2000), bench.drops(200), bench.pretrained()
    fixed = {"max_iterations": 10, "tolerance": None}
    jobs = {
        "Looped NumPy FP-BCD": bench.looped(some),
        "Pretrained": bench.batched(network, many),
        "Pretrained, compiled": bench.batched(bench.compiled, many),
        "Pretrained, compiled, complex64": bench.batched(bench.compiled, many.to(torch.complex64)),
        "AcceleratedFP": bench.batched(ct.AcceleratedFP(), many),
        "Pretrained, then AcceleratedFP": bench.batched(ct.AcceleratedFP(init=network), many),
        "MultiStart": bench.batched(ct.MultiStart(), some),
        "FPBCD": bench.batched(ct.FPBCD(), some),
        "Plain network": bench.batched(bench.pretrained("plain"), some),
        "Looped NumPy, 10 iterations": bench.looped(some, **fixed),
        "FPBCD, the same 10 iterations": bench.batched(ct.FPBCD(init="mrt", **fixed), some),
        "Looped torch L-BFGS": measure.Looped(rivals.lbfgs, list(some)),
        "RZF": bench.batched(ct.RZF(), many),
        "ZF": bench.batched(ct.ZF(), many),
        "MRT": bench.batched(ct.MRT(), many),
    }
    times = bench.race(*jobs.values(), turns=10)
    best = jobs["MultiStart"].result.sum().item()
    for (name, job), time in zip(jobs.items(), times, strict=True):
        # `some` are the first of `many`, so every share is over the same drops.
        bench.points[name] = time, 100 * float(sum(job.result[: len(some)])) / best
    rows = [
        [name, f"{share:.2f}", f"{time:,.0f}", f"{times[0] / time:,.1f}"]
        for name, (time, share) in bench.points.items()
    ]
    title = f"Quality against time (compiling took {bench.compile_seconds:.0f} s)"
    return title, ["Solver", "% of MultiStart's WSSR", "µs a problem", "Times the looped solver"], rows


def batches(bench):
    solvers = [bench.pretrained(), bench.compiled, ct.AcceleratedFP()]
    rows = [
        [f"{count:,}", *bench.against_looped(solvers, bench.drops(count), 2 if count > 10_000 else 10)]
        for count in (1, 10, 100, 1000, 10_000, 100_000)
    ]
    single = bench.pretrained()
    single.compile(batch_size=1, disable=bench.quick)
    rows.insert(
        1, ["1, with `compile(batch_size=1)`", "", *bench.against_looped([single], bench.drops(1), 10), ""]
    )
    return "Batch size: µs a problem", ["Batch", "Pretrained", "Compiled", "AcceleratedFP"], rows


def users(bench):
    rows = []
    for count in (4, 8, 16, 32, 64):
        problem = bench.drops(max(100, 64_000 // count**2), num_users=count)
        few = problem[: 1 if bench.quick else max(3, 3200 // count**2)]
        loop = bench.looped(few, max_iterations=2 if bench.quick else 200)
        jobs = [bench.batched(solver, problem) for solver in (bench.pretrained(), ct.AcceleratedFP())]
        looped, *times = bench.race(loop, *jobs, turns=3)
        row = [count, f"{looped:,.0f}"]
        for job, time in zip(jobs, times, strict=True):
            gain = job.result[: len(few)].sum().item() / sum(loop.result)
            row += [f"{time:,.0f} ({looped / time:,.0f}×)", f"{gain:.3f}"]
        rows.append([*row, len(few)])
    header = ["K", "Looped", "Pretrained", "WSSR / looped", "AcceleratedFP", "WSSR / looped", "Drops looped"]
    return "Users: µs a problem", header, rows


def precision_and_threads(bench):
    solvers, rows = [bench.pretrained(), bench.compiled, ct.AcceleratedFP()], []
    for dtype in (torch.complex128, torch.complex64):
        for count in sorted({1, os.cpu_count() or 1}):
            with measure.threads(count):
                cells = bench.against_looped(solvers, bench.drops(8000, dtype))
            rows.append([str(dtype).removeprefix("torch."), count, *cells])
    header = ["Precision", "Threads", "Pretrained", "Compiled", "AcceleratedFP"]
    return "Precision and threads: µs a problem", header, rows


def gram(bench):
    aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9)
    receivers = [part.to(bench.device) for part in SCENARIO.sample_positions(bench.size(4000), seed=77)]
    positions = torch.cat(receivers, 1).cpu().numpy()[:1000]
    exact = rivals.looped_grams(positions, 24)
    norms = np.sqrt(exact.diagonal(axis1=1, axis2=2).real)

    def error(grams):
        return (np.abs(grams - exact) / norms[:, None] / norms[..., None]).max()

    order = next(order for order in range(2, 24) if error(rivals.looped_grams(positions, order)) < 1e-8)
    build = partial(ct.Problem.from_positions, aperture, *receivers, power=1e-3, noise=5.6e-3)
    problem = build()
    loop = measure.Batched(partial(rivals.looped_grams, positions, order), len(positions))
    jobs = loop, measure.Batched(build, len(problem)), bench.batched(bench.pretrained(), problem)
    looped, ours, network = bench.race(*jobs, turns=10)
    errors = [f"{error(grams):.0e}" for grams in (loop.result, problem.gram[:1000].cpu().numpy())]
    rows = [
        [f"Looped NumPy, order {order} (the lowest under 1e-8)", f"{looped:.1f}", "1.0", errors[0]],
        ["`Problem.from_positions`", f"{ours:.1f}", f"{looped / ours:.1f}", errors[1]],
        ["For scale: the eager network", f"{network:.1f}", "", ""],
    ]
    return "Positions to Gram matrix", ["Method", "µs a problem", "Times the loop", "Largest error"], rows


def training(bench):
    problem, rows = bench.drops(128), []
    for name in ("default", "plain"):
        solver = bench.pretrained(name).requires_grad_()
        optimizer = torch.optim.Adam(solver.parameters(), lr=1e-5)

        @torch.enable_grad()
        def step(solver=solver, optimizer=optimizer):
            optimizer.zero_grad()
            (-solver(problem).wssr.mean()).backward()
            optimizer.step()

        forward, time = bench.race(bench.batched(solver, problem), measure.Batched(step, len(problem)))
        rows.append([name, f"{time * len(problem) / 1e3:.1f}", f"{time / forward:.1f}"])
    return "A training step on 128 drops", ["Network", "ms a step", "Times a forward pass"], rows


def memory(bench):
    cases = [
        ("1,000 drops at 28 GHz", 1000, {"frequency": 28e9}, bench.pretrained()),
        ("10,000 drops", 10_000, {}, bench.pretrained()),
        ("100,000 drops", 100_000, {}, bench.pretrained()),
        ("100,000 drops, AcceleratedFP", 100_000, {}, ct.AcceleratedFP()),
    ]

    def run(count, changes, solver):
        solver(bench.drops(count, **changes))

    jobs = [measure.Batched(partial(run, *case[1:]), bench.size(case[1])) for case in cases]
    peaks = [measure.peak_megabytes(job.function, bench.device) for job in jobs]
    rows = [
        [case[0], f"{peak:,.0f}", f"{time:,.0f}"]
        for case, peak, time in zip(cases, peaks, bench.race(*jobs, turns=2), strict=True)
    ]
    return "From positions to solutions", ["Run", "Peak MB", "µs a problem"], rows


# Memory comes first, before the compiler's own memory joins the process.
SECTIONS = {
    section.__name__: section
    for section in (memory, quality, batches, users, precision_and_threads, gram, training)
}
