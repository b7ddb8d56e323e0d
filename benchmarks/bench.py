"""What the sections share: drops, networks and the race."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch

import capatorch as ct
from benchmarks import measure, rivals

SCENARIO = ct.Scenario(power=1e-3)


@dataclass
class Bench:
    device: torch.device
    quick: bool = False
    compile_seconds: float = 0.0
    points: dict = field(default_factory=dict)

    def size(self, count):
        return min(count, 2) if self.quick else count

    def drops(self, count, dtype=torch.complex128, **changes):
        return replace(SCENARIO, **changes).sample(self.size(count), seed=77, dtype=dtype, device=self.device)

    def race(self, *jobs, turns=5):
        """Microseconds a problem for each job."""
        return measure.in_turns(jobs, self.device, *((1, 0.0) if self.quick else (turns, 0.25)))

    def batched(self, solver, problem):
        # Compiling and loading kernels are not part of the race.
        solver(problem[: 1024 if isinstance(solver, ct.UnrolledFPBCD) else 1])
        return measure.Batched(lambda: solver(problem).wssr, len(problem))

    def looped(self, problem=None, **options):
        problem = self.drops(200) if problem is None else problem
        solve = partial(rivals.looped_fpbcd, num_users=problem.num_users, **options)
        return measure.Looped(solve, rivals.unit_grams(problem))

    def against_looped(self, solvers, problem, turns=5):
        """A table cell for each solver: its time, and how many times the looped solver that is."""
        jobs = [self.batched(solver, problem) for solver in solvers]
        looped, *times = self.race(self.looped(), *jobs, turns=turns)
        return [f"{time:,.0f} ({looped / time:,.{0 if looped > 20 * time else 1}f}×)" for time in times]

    def pretrained(self, name="default"):
        return ct.UnrolledFPBCD.pretrained(name).to(self.device)

    @cached_property
    def compiled(self):
        solver = self.pretrained()
        solver.compile(disable=self.quick)
        self.compile_seconds = measure.once(partial(solver, self.drops(1024)), self.device)[0]
        return solver
