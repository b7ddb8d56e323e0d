"""Drops from any object that has a `sample` method."""

import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from capatorch.objectives import SumRate
from capatorch.problem import Problem
from capatorch.scenarios.base import BaseScenario
from capatorch.threat import PAPER_THREAT


def is_scenario(thing: Any) -> bool:
    return not isinstance(thing, type) and callable(getattr(thing, "sample", None))


def sample_from(
    scenario: Any,
    num_drops: int,
    *,
    seed: int,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
) -> Problem:
    """`scenario.sample` with the options that it takes, seeded, cast and moved even if it takes none."""
    accepted = inspect.signature(scenario.sample).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    offered = {"seed": seed, "dtype": dtype, "device": device}
    with _global_generators_seeded(seed):
        problem = scenario.sample(
            num_drops, **{k: v for k, v in offered.items() if takes_all or k in accepted}
        )
    if not isinstance(problem, Problem) or problem.batch_shape != (num_drops,):
        raise TypeError(
            f"{type(scenario).__name__}.sample({num_drops}) must return a Problem of batch shape "
            f"[{num_drops}], not {problem!r:.80}"
        )
    if isinstance(scenario, BaseScenario):
        _check_model_arrived(scenario, problem)
    return problem.to(device, dtype)


def try_out(scenario: Any, num_drops: int = 2) -> None:
    """Whether errors, constraints and streams fit the transmitter shows only in a problem, so make one."""
    if isinstance(scenario, BaseScenario) and (
        scenario.uncertainty or scenario.constraints or scenario.streams
    ):
        sample_from(scenario, num_drops, seed=0)


def _check_model_arrived(scenario: BaseScenario, problem: Problem) -> None:
    """A subclass that builds its own problems inherits the model's fields, and may not know of them."""
    asked = scenario.problem_options()
    lost = {
        "threat": asked["threat"] != PAPER_THREAT and problem.threat == PAPER_THREAT,
        "artificial_noise": asked["artificial_noise"] and not problem.artificial_noise,
        "objective": not isinstance(asked["objective"], SumRate) and isinstance(problem.objective, SumRate),
        "uncertainty": "uncertainty" in asked and problem.uncertainty is None,
        "constraints": "constraints" in asked and not problem.constraints,
    }
    for name in filter(lost.__getitem__, lost):
        raise ValueError(
            f"{type(scenario).__name__}.sample ignores the scenario's {name}; "
            "build its problem with **self.problem_options()"
        )


@contextmanager
def _global_generators_seeded(seed: int) -> Iterator[None]:
    """For a `sample` that draws from them. They are put back afterwards."""
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(divmod(seed % 2**64, 2**32))
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
