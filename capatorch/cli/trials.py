"""The work that `capatorch check` does on each device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.coupling import Coupling
from capatorch.cli.fit import lightning_for_users
from capatorch.constraints import PerAntenna, SecrecyRate
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.objectives import MaxMin
from capatorch.problem import Problem
from capatorch.registry import SOLVERS
from capatorch.scenarios import FadingScenario, Scenario
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.fpbcd import FPBCD
from capatorch.threat import Threat
from capatorch.training import BeamformingData, BeamformingModule
from capatorch.uncertainty import ChannelError

Work = Callable[[], Tensor]
# Sets up on a device and in a precision, and returns the part to time.
Trial = Callable[[torch.device, torch.dtype], Work]
Build = Callable[[], nn.Module]

APERTURE = Scenario(power=1e-3)
ANTENNAS = FadingScenario(num_users=3, num_eavesdroppers=2, num_antennas=6)
JAMMING = {"threat": Threat(collusion="none"), "artificial_noise": True}
LIMITS = [PerAntenna(2.0), SecrecyRate(0.1)]
ERRORS = ChannelError(user_variance=0.01, eavesdropper_variance=0.1)
SLOW_SOLVERS = {"fpbcd", "multistart", "plain"}
# These are made for another model than the paper's.
MODEL_OF = {"threats": JAMMING, "null_space_noise": JAMMING}
TRAINING_STEPS = 10


def trials(drops: int, compiled: bool) -> dict[str, Trial]:
    """Each trial by its name, which ends in its number of drops."""
    few = max(2, drops // 16)
    found: dict[str, Trial] = {}

    def add(name: str, trial: Callable[..., Work], count: int, **options: Any) -> None:
        found[f"{name} ({count:,})"] = partial(trial, drops=count, **options)

    add("Gram matrices", _integrate, drops)
    for name, build in SOLVERS.items():
        slow = name in SLOW_SOLVERS or name in MODEL_OF
        add(name, _solve, few if slow else drops, build=build, model=MODEL_OF.get(name))
    # Enough matrices for one call of eigh to pass what cuSOLVER is reported to take.
    add("fpbcd, one iteration", _solve, 3 * drops, build=partial(FPBCD, max_iterations=1, tolerance=None))
    general = partial(AcceleratedFP, max_iterations=20)
    add("accelerated, artificial noise", _solve, few, build=general, model=JAMMING)
    add("accelerated, max-min", _solve, few, build=general, model={"objective": MaxMin()})
    add("accelerated, constraints", _solve, few, build=general, model={"constraints": LIMITS})
    add("accelerated, several antennas", _solve_several_antennas, few, build=general)
    add("accelerated, delivered at outage", _deliver, max(2, few // 8), build=general)
    add("Gram matrices with coupling", _integrate_coupled, few)
    if compiled:
        add("pretrained, compiled", _solve, drops, build=_compiled_network)
    add("gradient, unrolled", _differentiate, few, build=UnrolledFPBCD.pretrained)
    add("gradient, implicit", _differentiate, few, build=partial(AcceleratedFP, gradient="implicit"))
    add(f"{TRAINING_STEPS} training steps", _train, few, mixed=False)
    add("the same in mixed precision", _train, few, mixed=True)
    return found


def _compiled_network() -> nn.Module:
    network = UnrolledFPBCD.pretrained()
    network.compile()
    return network


def _integrate(device: torch.device, dtype: torch.dtype, drops: int) -> Work:
    return lambda: APERTURE.sample(drops, dtype=dtype, device=device).gram


def _solve(
    device: torch.device, dtype: torch.dtype, drops: int, build: Build, model: dict[str, Any] | None = None
) -> Work:
    problem = (ANTENNAS if model else APERTURE).sample(drops, dtype=dtype, device=device)
    solver, problem = build().to(device), problem.replace(**model or {})
    return torch.no_grad()(lambda: solver(problem).value)


def _integrate_coupled(device: torch.device, dtype: torch.dtype, drops: int) -> Work:
    array = ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9, coupling=Coupling())
    users = APERTURE.sample_positions(drops)[0].to(device, dtype.to_real())
    return lambda: Problem.from_positions(array, users, power=1e-3, noise=1e-2).gram


def _solve_several_antennas(device: torch.device, dtype: torch.dtype, drops: int, build: Build) -> Work:
    users, eavesdroppers = ANTENNAS.sample(drops, dtype=dtype, device=device).channels.tensor_split((4,), -2)
    problem = Problem.from_channels(users, eavesdroppers, power=10.0, noise=1.0, user_antennas=2)
    solver = build().to(device)
    return torch.no_grad()(lambda: solver(problem).value)


def _deliver(device: torch.device, dtype: torch.dtype, drops: int, build: Build) -> Work:
    problem = ANTENNAS.sample(drops, dtype=dtype, device=device).replace(uncertainty=ERRORS, outage=0.2)
    solver = build().to(device)
    return torch.no_grad()(lambda: solver(problem).delivered(200).criterion().value)


def _differentiate(device: torch.device, dtype: torch.dtype, drops: int, build: Build) -> Work:
    solver, problem = build().to(device), ANTENNAS.sample(drops, dtype=dtype, device=device)

    def work() -> Tensor:
        noise = problem.noise.clone().requires_grad_()
        return torch.autograd.grad(solver(problem.replace(noise=noise)).wssr.sum(), noise)[0]

    return work


def _train(device: torch.device, dtype: torch.dtype, drops: int, mixed: bool) -> Work:
    """What training gains on each of some other drops, which is nothing if its steps are skipped."""
    held_out, name = ANTENNAS.sample(64, seed=1), str(dtype).removeprefix("torch.")
    half = "16-mixed" if device.type == "cuda" else "bf16-mixed"

    def work() -> Tensor:
        network = UnrolledFPBCD(2, multiplier="closed_form")
        before = network(held_out).wssr.detach()
        data = BeamformingData(ANTENNAS, batch_size=drops, batches_per_epoch=TRAINING_STEPS, dtype=name)  # type: ignore[arg-type]
        module = BeamformingModule(network, warmup_steps=0, reference="rzf", baselines=[], figure_interval=0)
        with lightning_for_users():
            Trainer(
                accelerator=device.type,
                devices=1 if device.index is None else [device.index],
                precision=half if mixed else "32-true",  # type: ignore[arg-type]
                max_epochs=1,
                limit_val_batches=0,
                barebones=True,
            ).fit(module, data)
        return network.cpu()(held_out).wssr.detach() - before

    return work
