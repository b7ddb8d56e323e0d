"""What a solver promises, whatever its algorithm."""

import dataclasses
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from capatorch._utils.arguments import one_of
from capatorch.problem import Problem
from capatorch.solution import Solution, Status
from capatorch.testing.gradients import check_finite_gradients, check_gradients
from capatorch.testing.scenes import (
    SAMPLES,
    degenerate_problems,
    made_of_channels,
    ordinary_problem,
    with_channels,
)
from capatorch.testing.scorer import true_figures

TOLERANCE = {torch.complex128: 1e-5, torch.complex64: 1e-2}
# Wide enough for a network that computes in single precision, where rounding depends on the batch size.
REPEAT_TOLERANCE = {torch.complex128: 1e-4, torch.complex64: 1e-2}


def check_solver(solver: nn.Module, problem: Problem | None = None, *, skip: Iterable[str] = ()) -> None:
    """Raise an `AssertionError` that lists each promise that `solver` breaks. Quality is not judged.

    | Check | The promise |
    |---|---|
    | `budget` | The currents stay within the budget and every upper limit, also at a thousandth of the budget |
    | `true_rates` | Rates, leakage, power and value are what a second scorer, in NumPy, finds for the currents |
    | `batch_independence` | A sample's answer does not depend on the others, even if one of them is NaN |
    | `degenerate_scenes` | Receivers on one spot, missing paths, zero weights and SNRs from −60 dB up get finite currents, true figures and finite gradients |
    | `gradients` | They reach every trainable parameter, and agree with finite differences in the channels, the power and the parameters |

    Args:
        solver: any module that maps a `Problem` to a `Solution`. It is called in evaluation mode.
        problem: an ordinary batch of the sizes, model, precision and device that the solver is meant for.
            Its first six samples are used, and the harder scenes are made from their `channels`. By
            default: 3 users, 2 eavesdroppers and 6 antennas, in the paper's model and complex128.
        skip: the checks to leave out, such as `["gradients"]` for a solver that calls NumPy or CVXPY.

    Examples:
        >>> ct.testing.check_solver(ct.RZF())
        >>> fair = ct.Scenario(num_users=2, power=1e-3).sample(4).replace(objective=ct.objectives.MaxMin())
        >>> ct.testing.check_solver(ct.MRT(), fair, skip=["degenerate_scenes"])
    """  # noqa: E501
    if not isinstance(solver, nn.Module):
        raise TypeError(f"solver must be a torch module, such as MySolver(), not {solver!r:.60}")
    skipped = [skip] if isinstance(skip, str) else list(skip)
    checks: dict[str, Callable[[nn.Module, Problem], None]] = {
        "budget": _check_budget,
        "true_rates": _check_true_rates,
        "batch_independence": _check_batch_independence,
        "degenerate_scenes": partial(_check_degenerate_scenes, gradients="gradients" not in skipped),
        "gradients": check_gradients,
    }
    for name in skipped:
        one_of("skip", name, tuple(checks))
    checks = {name: check for name, check in checks.items() if name not in skipped}
    samples = _first_samples(ordinary_problem() if problem is None else problem)

    failures: dict[str, Exception] = {}
    with _borrowed(solver, samples.device), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* ignores the uncertainty")
        try:
            _solve(solver, samples)
        except Exception as error:
            hint = " If it needs other sizes or a model, pass a problem." if problem is None else ""
            message = f"{type(solver).__name__} cannot solve {samples}: {_reason(error)}.{hint}"
            raise AssertionError(message) from error
        for name, check in checks.items():
            try:
                check(solver, samples)
            except Exception as error:
                failures[name] = error
    if failures:
        lines = "\n".join(f"{name}: {_reason(error)}" for name, error in failures.items())
        crash = next((error for error in failures.values() if not isinstance(error, AssertionError)), None)
        raise AssertionError(
            f"{type(solver).__name__} fails {len(failures)} of {len(checks)} checks "
            f"(skip={list(failures)} leaves them out):\n{textwrap.indent(lines, '  ')}"
        ) from crash


def _check_budget(solver: nn.Module, problem: Problem) -> None:
    for budget in problem.power, problem.power / 1000:
        scaled = problem.replace(power=budget, validate=False)
        solution = _solve(solver, scaled)
        _require_budget(scaled, solution, true_figures(scaled, solution))


def _check_true_rates(solver: nn.Module, problem: Problem) -> None:
    solution = _solve(solver, problem)
    _require_truth(problem, solution, true_figures(problem, solution))


def _check_batch_independence(solver: nn.Module, problem: Problem) -> None:
    whole = _solve(solver, problem)
    # One that draws random numbers gets the same ones only at the same place in a batch of the same size.
    if torch.equal(_solve(solver, problem, seed=1).rates, whole.rates):
        for index in 0, len(problem) - 1:
            alone = _solve(solver, problem[index : index + 1])
            _require_same(alone, whole[index : index + 1], f"sample {index} is solved alone")
    others = torch.arange(len(problem), device=problem.device) > 0
    weaker = problem.replace(power=problem.power.where(~others, problem.power / 30), validate=False)
    _require_same(_solve(solver, weaker)[:1], whole[:1], "the other samples get less power")

    problem = made_of_channels(problem)
    channels = problem.channels.clone()
    healthy = _solve(solver, with_channels(problem, channels.clone()))
    channels[0, 0, 0] = torch.nan
    with _during("with a NaN channel in sample 0"):
        spoilt = _solve(solver, with_channels(problem, channels), valid=slice(1, None))
        if spoilt.status[0] != Status.FAILED:
            raise AssertionError("that sample's status is not FAILED")
    _require_same(spoilt[1:], healthy[1:], "another sample has a NaN channel")


def _check_degenerate_scenes(solver: nn.Module, problem: Problem, gradients: bool) -> None:
    def fault(scene: Problem) -> str | None:
        try:
            solution = _solve(solver, scene)
            truth = true_figures(scene, solution)
            _require_budget(scene, solution, truth)
            _require_truth(scene, solution, truth)
            if gradients:
                check_finite_gradients(solver, scene)
        except Exception as error:
            return _reason(error)
        return None

    scenes = dict(degenerate_problems(problem))
    # One batch is far quicker for a solver that iterates. Single scenes then tell where a fault lies.
    if together := fault(Problem.cat(scenes.values())):
        names_by_fault: dict[str, list[str]] = {}
        for name, scene in scenes.items():
            if found := fault(scene):
                names_by_fault.setdefault(found, []).append(name)
        lines = (f"\n  with {'; '.join(names)}: {found}" for found, names in names_by_fault.items())
        raise AssertionError("".join(lines) or together)


@torch.no_grad()
def _solve(solver: nn.Module, problem: Problem, seed: int = 0, valid: slice = slice(None)) -> Solution:
    """The solver's answer, once it is known to be well formed, and finite on the `valid` samples."""
    torch.manual_seed(seed)
    given = problem._map(lambda values, _: values.clone())
    solution = solver(given)
    if not isinstance(solution, Solution):
        raise AssertionError(
            f"it returns a {type(solution).__name__}, not a Solution; see Solution.from_precoder"
        )
    for name in "gram", "power", "noise", "weights":
        if not torch.equal(getattr(given, name)[valid], getattr(problem, name)[valid]):
            raise AssertionError(f"it changes problem.{name} in place")
    shape = [*problem.gram.shape[:-1], problem.num_user_streams]
    if list(solution.coefficients.shape) != shape:
        raise AssertionError(f"its coefficients have shape {list(solution.coefficients.shape)}, not {shape}")
    if solution.artificial_noise_coefficients.shape[-1] and not problem.artificial_noise:
        raise AssertionError("it sends artificial noise, which the problem does not allow")
    if (solution.status[valid] == Status.FAILED).any() or not solution.coefficients[valid].isfinite().all():
        raise AssertionError(
            "its currents are not finite. Does it divide by zero, or invert a singular matrix?"
        )
    return solution


def _require_budget(problem: Problem, solution: Solution, truth: dict[str, Tensor]) -> None:
    share = (truth["power"].sum(-1) + truth["artificial_noise_power"]) / problem.power
    if not (share <= 1 + TOLERANCE[problem.dtype]).all():
        raise AssertionError(f"sample {int(share.argmax())} uses {share.max():.6g} times its budget")
    # On the problem that was asked, whichever one the solution says that it belongs to.
    usages = dataclasses.replace(solution, problem=problem).constraint_usage()
    for constraint, usage in zip(problem.constraints, usages, strict=True):
        if constraint._is_power and usage.at_most is not None:
            if not (usage.share <= 1 + TOLERANCE[problem.dtype]).all():
                name = type(constraint).__name__
                raise AssertionError(f"a sample uses {usage.share.max():.6g} times its limit of {name}")
        elif (~usage.met & (solution.status < Status.IMPRECISE)).any():
            raise AssertionError(
                f"a sample breaks {type(constraint).__name__}, but its status is not INFEASIBLE"
            )


def _require_truth(problem: Problem, solution: Solution, truth: dict[str, Tensor]) -> None:
    tolerance = TOLERANCE[problem.dtype]
    units = {"power": problem.power.unsqueeze(-1), "artificial_noise_power": problem.power}
    for name, true in truth.items():
        reported = getattr(solution, name)
        if reported.shape != true.shape:
            raise AssertionError(f"solution.{name} has shape {list(reported.shape)}, not {list(true.shape)}")
        unit = units.get(name, true.abs().max().clamp_min(1) if name == "value" else 1.0)
        wrong = ~((reported - true).abs() <= tolerance * (unit + true.abs())) & (reported != true)
        if wrong.any():
            index = wrong.nonzero()[0].tolist()
            raise AssertionError(
                f"solution.{name}{index} is {reported[*index]:.6g}, but its currents give {true[*index]:.6g}"
            )
    generous = (truth["rates"] - truth["leakage"]).relu() * (1 + tolerance) + tolerance
    missed = problem.objective.missed(generous)
    if (
        missed is not None
        and problem.uncertainty is None
        and (missed & (solution.status < Status.IMPRECISE)).any()
    ):
        raise AssertionError("a sample misses the objective's floors, but its status is not INFEASIBLE")


def _require_same(found: Solution, expected: Solution, when: str) -> None:
    change = (found.rates - expected.rates).abs()
    if not (change <= REPEAT_TOLERANCE[expected.problem.dtype] * (1 + expected.rates)).all():
        raise AssertionError(
            f"a rate moves by {change.max():.3g} bit/s/Hz when {when}. "
            "Does it normalise, average or stop over the whole batch?"
        )


def _first_samples(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as scenario.sample(6), not {problem!r:.60}")
    if len(problem.batch_shape) != 1 or len(problem) < 2:
        raise ValueError(
            f"problem must have one batch axis with at least 2 samples, not {list(problem.batch_shape)}"
        )
    return problem[:SAMPLES]._map(lambda values, _: values.detach())


def _reason(error: Exception) -> str:
    text = str(error).rstrip(".")
    return text if isinstance(error, AssertionError) and text else f"it raises {type(error).__name__}: {text}"


@contextmanager
def _during(situation: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{situation}, {_reason(error)}") from error


@contextmanager
def _borrowed(solver: nn.Module, device: torch.device) -> Iterator[None]:
    """Evaluation mode. Afterwards each module's mode and the random streams are as they were."""
    modes = {module: module.training for module in solver.modules()}
    solver.eval()
    try:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count()) if device.type == "cuda" else []):
            yield
    finally:
        for module, training in modes.items():
            module.training = training
