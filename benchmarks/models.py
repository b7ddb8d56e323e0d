"""Sections for the models other than the paper's: the race against CVXPY, and memory."""

from functools import partial

import torch

import capatorch as ct
from benchmarks import measure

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


def models(bench):
    rows = []
    for name, scenario in list(RACES.items())[:: 4 if bench.quick else 1]:
        problem = scenario.sample(bench.size(500), seed=77, device=bench.device)
        problem = problem.replace(threat=ct.Threat("none", problem.threat.cancels_interference))
        few = problem[:12]
        channels = (few.channels * (few.power[:, None] / few.noise).sqrt()[..., None]).cpu().numpy()
        kind, rival = _rival(problem, channels, bench.quick)
        loop = measure.Looped(rival, list(channels))
        solvers = ct.AcceleratedFP(), bench.pretrained("threats")
        jobs = [measure.Batched(partial(solver, problem), len(problem)) for solver in solvers]
        looped, *times = bench.race(loop, *jobs, turns=2)
        row = [name, f"{kind}, {looped / 1e3:,.0f}"]
        for job, time in zip(jobs, times, strict=True):
            gain = job.result.value[: len(few)].sum().item() / max(sum(loop.result), torch.finfo().eps)
            row += [f"{time / 1e3:.2f} ({looped / time:,.0f}×)", f"{gain:.4f}"]
        rows.append(row)
    header = ["Scene", "CVXPY", "AcceleratedFP", "Value / CVXPY's", "Threats network", "Value / CVXPY's"]
    return header, rows


def noise_memory(bench):
    def run():
        ct.AcceleratedFP()(bench.drops(10_000, collusion="none", artificial_noise=True))

    seconds, peak = measure.once(partial(measure.peak_megabytes, run, bench.device), bench.device)
    row = ["10,000 drops with noise, lone eavesdroppers, `AcceleratedFP`", f"{peak:,.0f}", f"{seconds:.0f}"]
    return ["Run", "Peak MB", "Seconds"], [row]
