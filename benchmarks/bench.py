"""What the sections share: drops, networks and the race."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch

import capatorch as ct
from benchmarks import measure, rivals

SCENARIO = ct.Scenario(power=1e-3)


@dataclass
class Bench:
    device: torch.device
    quick: bool = False
    points: dict = field(default_factory=dict)

    def size(self, count):
        return 1 if self.quick else count

    def drops(self, count, dtype=torch.complex128, **changes):
        return replace(SCENARIO, **changes).sample(self.size(count), seed=77, dtype=dtype, device=self.device)

    def race(self, *jobs, turns=3):
        """Microseconds a problem for each job."""
        return measure.in_turns(jobs, self.device, *((1, 0.0) if self.quick else (turns, 0.2)))

    def batched(self, solver, problem):
        # Compiling and loading kernels are not part of the race.
        if not self.quick:
            solver(problem[:1])
        return measure.Batched(lambda: solver(problem).wssr, len(problem))

    def looped(self, problem=None, **options):
        problem = self.drops(60) if problem is None else problem
        solve = partial(rivals.looped_fpbcd, num_users=problem.num_users, **options)
        return measure.Looped(solve, rivals.unit_grams(problem))

    def pretrained(self, name="default"):
        return ct.UnrolledFPBCD.pretrained(name).to(self.device)

    def iterative(self):
        return ct.AcceleratedFP(max_iterations=2) if self.quick else ct.AcceleratedFP()

    def compiled(self, solver):
        solver.compile(disable=self.quick)
        return solver

    def eager_and_compiled(self):
        """The two fast solvers, by the names of their columns."""
        return {
            "Network": self.pretrained(),
            "Network, compiled": self.compiled(self.pretrained()),
            "AcceleratedFP": ct.AcceleratedFP(),
            "AcceleratedFP, compiled": self.compiled(ct.AcceleratedFP()),
        }


def number(value):
    return f"{value:,.{0 if value >= 20 else 1}f}"


def against(looped, time):
    """A table cell: a time, and how many times the looped solver that is."""
    return f"{number(time)} ({number(looped / time)}×)"
