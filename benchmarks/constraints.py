"""Sections for limits on each antenna and a sensing floor: two races, and the growth with the array."""

import math
from functools import partial

import numpy as np
import torch

import capatorch as ct
from benchmarks import measure
from benchmarks.bench import number

USERS, EAVESDROPPERS, POWER = 4, 2, 100.0

# The floor, as a share of what the target would get from a beam of its own.
SENSING_SHARE = 0.3

# Adam gets the best of these, and the time of that run alone.
LEARNING_RATES, MOST_ADAM_STEPS = (0.01, 0.03, 0.1), 1000

# A rival has the same value once it is within this share of ours, and keeps a floor to this share of it.
SAME_VALUE, FLOOR_TOLERANCE = 1e-3, 1e-3


def secrecy_rates(channels, precoder):
    """[B, K] in bit/s/Hz against lone eavesdroppers who cancel interference, without the clamp at zero."""
    fields = channels @ precoder
    gains = fields.real**2 + fields.imag**2
    signal = gains.diagonal(dim1=1, dim2=2)
    sinr = signal / (1 + gains[:, :USERS].sum(2) - signal)
    return (sinr.log1p() - gains[:, USERS:].amax(1).log1p()) / math.log(2)


@torch.enable_grad()
def adam(channels, target, floor, learning_rate, goal, most_steps):
    """Projected Adam from RZF on the whole batch, at a unit budget, until the mean value reaches `goal`.

    The floor on the power at `target` has an augmented Lagrangian. Returns each drop's best feasible value.
    """
    count, size, antennas = channels.shape
    rows = channels.mH @ torch.linalg.inv(channels @ channels.mH + USERS * torch.eye(size).to(channels))
    precoder = (rows / rows.norm(dim=1, keepdim=True))[..., :USERS].div(USERS**0.5).requires_grad_()
    optimizer = torch.optim.Adam([precoder], lr=learning_rate / antennas**0.5)
    best, multiplier = channels.real.new_zeros(2, count)
    for step in range(most_steps):
        with torch.no_grad():
            precoder /= (precoder.norm(dim=2, keepdim=True) * antennas**0.5).clamp_min(1)
        # Dividing here too keeps Adam's steps along the limits that bind.
        sent = precoder / (precoder.norm(dim=2, keepdim=True) * antennas**0.5 * (1 + 1e-9)).clamp_min(1)
        rates, shortfall = secrecy_rates(channels, sent), torch.zeros_like(best)
        if floor:
            shortfall = 1 - (target @ sent).abs().square().sum(1) / floor
        best = best.maximum(rates.detach().relu().sum(1) * (shortfall.detach() < FLOOR_TOLERANCE))
        if step % 10 == 0 and best.mean() >= goal:
            break
        pressure = (multiplier + 30 * shortfall).relu()
        optimizer.zero_grad()
        (pressure.square() / 60 - rates.sum(1)).sum().backward()
        optimizer.step()
        if step % 10 == 9:
            multiplier = pressure.detach()
        optimizer.param_groups[0]["lr"] *= 0.996
    return best


def _problem(bench, count, antennas, floor=0.0, users=USERS, eavesdroppers=EAVESDROPPERS):
    """Rayleigh fading with an equal limit on each antenna, and any floor on a target 30° off broadside."""
    sizes = {"num_users": users, "num_eavesdroppers": eavesdroppers, "num_antennas": antennas}
    scenario = ct.FadingScenario(**sizes, power=POWER, collusion="none")
    problem = scenario.sample(bench.size(count), seed=77, device=bench.device)
    target = torch.exp(0.5j * math.pi * torch.arange(antennas, dtype=torch.float64, device=bench.device))
    limits = [ct.constraints.PerAntenna(POWER / antennas)]
    if floor:
        limits.append(ct.constraints.ReceivedPower(channels=target[None], at_least=floor * POWER))
    return problem.replace(constraints=limits), target


def constraints(bench):
    from benchmarks.convex import SuccessiveApproximation

    rows, antennas, steps = [], 8, 2 if bench.quick else MOST_ADAM_STEPS
    scenes = {"A limit on each antenna": 0.0, "The same and a sensing floor": SENSING_SHARE * antennas}
    for name, floor in list(scenes.items())[bench.quick :]:
        problem, target = _problem(bench, 200, antennas, floor)
        channels = problem.channels * (POWER / problem.noise).sqrt()[..., None]
        ours = measure.Batched(partial(bench.iterative(), problem), len(problem))
        ours.run(0, 1)
        value = ours.result.value * (ours.result.status != ct.Status.INFEASIBLE)

        goal = value.mean() * (1 - SAME_VALUE)
        runs = [partial(adam, channels, target, floor, rate, goal, steps) for rate in LEARNING_RATES]
        trials = [(*measure.once(run, bench.device), run) for run in runs]
        fastest = min(trials, key=lambda trial: (-min(trial[1].mean(), goal), trial[0]))[2]
        sensing = (target.cpu().numpy(), floor) if floor else None
        convex = SuccessiveApproximation(channels.shape[1:], USERS, True, False, False, 1 / antennas, sensing)
        few = list(channels[:8].cpu().numpy())
        convex(few[0], max_iterations=1)
        loop = measure.Looped(partial(convex, max_iterations=min(steps, 100)), few)
        batch = measure.Batched(fastest, len(problem))
        time, *others = bench.race(ours, loop, batch, turns=2)
        shares = np.sum(loop.result) / value[:8].sum().item(), (batch.result.sum() / value.sum()).item()
        cells = (f"{t / 1e3:.1f} ({number(t / time)}×), {s:.4f}" for t, s in zip(others, shares, strict=True))
        rows.append([name, f"{time / 1e3:.2f}", *cells])
    return [
        "Constraints",
        "AcceleratedFP",
        "CVXPY, and its share of our value",
        "Batched Adam, the same",
    ], rows


def antennas(bench):
    counts = (8,) if bench.quick else (8, 16, 32, 64, 128, 256)
    problems = [
        _problem(bench, min(200, 3200 // count), count, users=8, eavesdroppers=3)[0] for count in counts
    ]
    jobs = [measure.Batched(partial(bench.iterative(), problem), len(problem)) for problem in problems]
    times = bench.race(*jobs, turns=1)
    return ["Antennas", *map(str, counts)], [["ms a problem", *(number(time / 1e3) for time in times)]]
