"""Sections for the models other than the paper's: races against loops and CVXPY, and memory."""

from functools import partial

import torch

import capatorch as ct
from benchmarks import measure, rivals
from benchmarks.bench import against, number

FADING = partial(ct.FadingScenario, num_users=4, num_eavesdroppers=4, num_antennas=6, power=100.0)
ONE_USER = partial(ct.FadingScenario, num_users=1, num_eavesdroppers=4, num_antennas=4, power=30.0)
APERTURE = partial(ct.Scenario, power=1e-4)
# Eavesdroppers listen alone in all of these, which is the case that convex programmes are written for.
RACES = {
    "K = 4, Q = 4, 6 antennas, 20 dB": FADING(),
    "K = 4, with noise": FADING(artificial_noise=True),
    "K = 4, with noise, suffering interference, max-min": FADING(
        artificial_noise=True, cancels_interference=False, objective="max_min"
    ),
    "The paper's aperture, K = 8, Q = 3, 100 mA², with noise": APERTURE(artificial_noise=True),
    "K = 1, Q = 4, 4 antennas, 15 dB": ONE_USER(),
    "K = 1, with noise": ONE_USER(artificial_noise=True),
}


def _rival(problem, channels, quick):
    # CVXPY takes a second to import, and only this section needs it.
    from benchmarks import convex

    if problem.num_users == 1:
        return "SDP", partial(convex.semidefinite, artificial_noise=problem.artificial_noise)
    model = problem.threat.cancels_interference, problem.artificial_noise, problem.objective.name == "max_min"
    solve = convex.SuccessiveApproximation(channels.shape[1:], problem.num_users, *model)
    solve(channels[0], max_iterations=1)
    return "SCA", partial(solve, max_iterations=1 if quick else 100)


def general(bench):
    """The looped solver serves only the paper's model, so here it is a clock."""
    problem, rows = bench.drops(720, collusion="none", artificial_noise=True), []
    searching = partial(ct.MultiStart, effort=1, max_iterations=2) if bench.quick else ct.MultiStart
    for name, build, count in (("AcceleratedFP", bench.iterative, 720), ("MultiStart", searching, 60)):
        eager = measure.Batched(partial(build(), problem[: count // 2]), len(problem[: count // 2]))
        compiled = bench.batched(bench.compiled(build()), problem[:count])
        looped, *times = bench.race(bench.looped(), eager, compiled, turns=2)
        gain = compiled.result[: count // 2].sum() / eager.result.wssr.sum()
        rows.append([name, *(against(looped, time) for time in times), f"{gain:.6f}"])
    return ["Solver", "Eager", "Compiled", "WSSR, compiled / eager"], rows


def models(bench):
    rows = []
    for name, scenario in list(RACES.items())[:: 4 if bench.quick else 1]:
        problem = scenario.sample(bench.size(500), seed=77, device=bench.device)
        problem = problem.replace(threat=ct.Threat("none", problem.threat.cancels_interference))
        few = problem[:8]
        channels = (few.channels * (few.power[:, None] / few.noise).sqrt()[..., None]).cpu().numpy()
        kind, rival = _rival(problem, channels, bench.quick)
        loop = measure.Looped(rival, list(channels))
        eager = measure.Batched(partial(bench.iterative(), problem[:250]), len(problem[:250]))
        solver = bench.compiled(bench.iterative())
        compiled = bench.batched(solver, problem)
        network = measure.Batched(partial(bench.pretrained("threats"), problem[:250]), len(problem[:250]))
        looped, *times = bench.race(loop, eager, compiled, network, turns=2)
        total = max(sum(loop.result), torch.finfo().eps)
        gains = (
            f"{found.value[: len(few)].sum().item() / total:.4f}" for found in (solver(few), network.result)
        )
        cells = (f"{time / 1e3:.2g} ({looped / time:,.0f}×)" for time in times)
        rows.append([name, f"{kind}, {looped / 1e3:,.0f}", *cells, ", ".join(gains)])
    return ["Scene", "CVXPY", "AcceleratedFP", "Compiled", "Threats network", "Value / CVXPY's"], rows


def several_antennas(bench):
    rows = []
    for users, each, antennas in ((4, 2, 8), (4, 4, 16), (8, 4, 64))[: 1 if bench.quick else 3]:
        generator = torch.Generator().manual_seed(77)
        shape = bench.size(4000 // antennas), users, each, antennas
        channels = 10 * torch.randn(shape, dtype=torch.complex128, generator=generator)
        stacked = channels.flatten(1, 2).to(bench.device)
        problem = ct.Problem.from_channels(stacked, power=1.0, noise=1.0, user_antennas=each)
        loop = measure.Looped(rivals.looped_wmmse, list(channels[:60].numpy()))
        jobs = [
            bench.batched(solver, problem)
            for solver in (bench.iterative(), bench.compiled(bench.iterative()))
        ]
        looped, *times = bench.race(loop, *jobs, turns=2)
        gain = jobs[1].result[:60].sum().item() / sum(loop.result)
        cells = number(looped), *(against(looped, time) for time in times), f"{gain:.4f}"
        rows.append([f"{users} users of {each} antennas, {antennas} at the station", *cells])
    return ["Scene, at 20 dB", "Looped WMMSE", "AcceleratedFP", "Compiled", "Rate / WMMSE's"], rows


def noise_memory(bench):
    def run():
        ct.AcceleratedFP()(bench.drops(10_000, collusion="none", artificial_noise=True))

    seconds, peak = measure.once(partial(measure.peak_megabytes, run, bench.device), bench.device)
    row = ["10,000 drops with noise, lone eavesdroppers, `AcceleratedFP`", f"{peak:,.0f}", f"{seconds:.0f}"]
    return ["Run", "Peak MB", "Seconds"], [row]
