"""The fixed solvers of a run: the reference, the baselines and the target."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import nn

from capatorch.problem import Problem
from capatorch.registry import SolverSpec, build_solver
from capatorch.solution import Solution
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.base import IgnoredUncertaintyWarning, is_built_in
from capatorch.solvers.compiling import with_kernels
from capatorch.training.batch import Batch, Figures
from capatorch.training.merit import Truths

DEFAULT_BASELINES = ("fpbcd", "zf")
DROPS_WORTH_KERNELS = 20_000

Baselines = Sequence[SolverSpec] | Mapping[str, SolverSpec]


class Nominal(nn.Module):
    """The best design for the estimate, as if it were the truth."""

    def __init__(self) -> None:
        super().__init__()
        self.solver = AcceleratedFP()

    def forward(self, problem: Problem) -> Solution:
        return self.solver(problem.replace(uncertainty=None, validate=False))


class Rivals:
    """Not a module, so that fixed solvers stay out of the parameters and the checkpoints.

    Attributes:
        solvers: by the names that logs use. The reference comes first, then the baselines.
        target_name: the target's name in logs.
    """

    def __init__(
        self, network: nn.Module, reference: SolverSpec, baselines: Baselines, target: SolverSpec
    ) -> None:
        if isinstance(baselines, str | nn.Module) or (
            isinstance(baselines, Mapping) and "class_path" in baselines
        ):
            raise TypeError(f"baselines must be a list of solvers, such as [{_name(baselines)!r}]")
        self._network = network
        self._built: list[tuple[SolverSpec, nn.Module]] = []
        self.solvers = {_name(reference): self._build(reference)}
        named = baselines.items() if isinstance(baselines, Mapping) else ((_name(b), b) for b in baselines)
        for given, spec in named:
            name, solver, count = str(given), self._build(spec), 1
            while self.solvers.get(name, solver) is not solver:
                count += 1
                name = f"{given}_{count}"
            self.solvers[name] = solver
        self._target, self.target_name = self._build(target), _name(target)
        self._native_target = with_kernels(self._target)
        self._chosen = isinstance(baselines, Mapping) or tuple(baselines) != DEFAULT_BASELINES

    def move_to(self, device: torch.device) -> None:
        for _, solver in self._built:
            solver.to(device)

    def target(self, total: float) -> nn.Module:
        """The solver that losses compare with, in a run that trains on `total` drops.

        Whether kernels are cached plays no part, since their rounding must not change a seed's run.
        """
        return self._native_target if total >= DROPS_WORTH_KERNELS else self._target

    def answers(self, batch: Batch, truths: Truths, num_batches: int = 1) -> dict[str, Figures]:
        """For one of `num_batches` such batches. A baseline that cannot serve its model leaves the run."""
        answers: dict[str, Figures] = {}
        for name, solver in list(self.solvers.items()):
            try:
                with warnings.catch_warnings():
                    if answers:
                        # Trusting the estimate is what such a baseline is there to show.
                        warnings.simplefilter("ignore", IgnoredUncertaintyWarning)
                    answers[name] = batch.figures_of(solver, truths, num_batches * len(batch.problem))
            except (ValueError, NotImplementedError) as error:
                # In the paper's model, the error of a user's solver is more likely a fault than a refusal.
                if not answers or (batch.problem.is_paper_model and not is_built_in(solver)):
                    raise
                del self.solvers[name]
                if self._chosen:
                    warnings.warn(f"the baseline {name} is left out: {error}", stacklevel=1)
        return answers

    def _build(self, spec: SolverSpec) -> nn.Module:
        """One solver for equal specs, so that a batch is solved once for all its roles."""
        for known, solver in self._built:
            if known == spec:
                return solver
        if spec == "untrained":
            if not hasattr(self._network, "untrained"):
                raise ValueError(
                    f"the solver 'untrained' needs an UnrolledFPBCD, not a {type(self._network).__name__}"
                )
            solver = self._network.untrained()  # type: ignore[operator]
        else:
            solver = Nominal() if spec == "nominal" else build_solver(spec)
        if set(solver.parameters()) & set(self._network.parameters()):
            # It stands for the network as it is now, and must not learn along.
            solver = copy.deepcopy(solver)
        self._built.append((spec, solver.eval()))
        return solver


def _name(spec: object) -> str:
    if isinstance(spec, Mapping):
        return str(spec.get("class_path")).rpartition(".")[2]
    return os.fspath(spec) if isinstance(spec, str | os.PathLike) else type(spec).__name__
