"""FP-BCD unrolled into learnable layers."""

import copy
from os import PathLike
from typing import Any, Literal

import torch
from torch import Tensor, nn

from capatorch._utils.arguments import one_of, whole_number
from capatorch._utils.resources import data_folder
from capatorch.draws import design_draws
from capatorch.nn.general import run_general_layers
from capatorch.nn.layers import Plan, run_layers
from capatorch.nn.robust.layers import (
    new_robust_tweak,
    refuse_other_models,
    robust_chunk_size,
    run_robust_layers,
)
from capatorch.nn.tweaks import NetworkTweak, ScalarTweak
from capatorch.nn.weights_file import read_weights, write_weights
from capatorch.optim.beams import from_coefficients
from capatorch.optim.general.model import working_size
from capatorch.optim.starts import STARTS
from capatorch.optim.unit import regularize
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import PrecoderResult, Result, Solver

SHIPPED = ("default", "no_search", "plain", "threats", "robust")


class UnrolledFPBCD(Solver):
    """FP-BCD iterations that each multiply A_k, C_k and the beam's power by learned factors.

    The factors start at 1, so an untrained network with bisection is `FPBCD`, iterate for iterate.
    Whatever they become, the result is feasible. One network serves any K, Q, power and weights.

    Args:
        num_layers: L.
        multiplier: how λ is found: by "bisection" as in `FPBCD`, or in "closed_form" as in `AcceleratedFP`.
        tweaks: "scalar", "network", or a module of your own, which is copied for each layer.
        width: the hidden size of "network" tweaks.
        power_steps: power refinements after each layer; by default 0 with bisection and 1 without.
        init: the start: "rzf" or "mrt" for everyone, or a "search" for whom to serve.
        iteration: what is unrolled. "paper" serves only the paper's model. "general" serves every model by
            the iteration of docs/models.md, where the factors scale the curvature and `multiplier` and
            `power_steps` play no part. "auto" takes the first where it can, so choose "general" to train
            on a mixture of models. "robust" is a cheap iteration on the channels' second moments, for the
            sum rate under `uncertainty`. It is biased, and training corrects that: see
            docs/imperfect-knowledge.md. It starts from RZF, and also ignores `multiplier` and `power_steps`.

    Examples:
        >>> network = ct.UnrolledFPBCD(2, multiplier="closed_form", tweaks="network", init="search")
        >>> network(ct.Scenario().sample(4)).wssr.mean().backward()
        >>> network.tweaks[0].decode.bias.grad.shape
        torch.Size([3])
    """

    # For networks that were pickled without it.
    iteration: str = "paper"

    def __init__(
        self,
        num_layers: int = 4,
        *,
        multiplier: Literal["bisection", "closed_form"] = "bisection",
        tweaks: Literal["scalar", "network"] | nn.Module = "scalar",
        width: int = 32,
        power_steps: int | None = None,
        init: Literal["rzf", "mrt", "search"] = "rzf",
        iteration: Literal["auto", "paper", "general", "robust"] = "auto",
    ) -> None:
        super().__init__()
        self.num_layers = whole_number("num_layers", num_layers, 1)
        self.multiplier = one_of("multiplier", multiplier, ("bisection", "closed_form"))
        self.width = whole_number("width", width, 1)
        default_steps = 0 if multiplier == "bisection" else 1
        self.power_steps = whole_number(
            "power_steps", default_steps if power_steps is None else power_steps, 0
        )
        self.init = one_of("init", init, ("rzf", "mrt", "search"))
        self.iteration = one_of("iteration", iteration, ("auto", "paper", "general", "robust"))
        if iteration == "robust" and init != "rzf":
            raise ValueError(f"iteration='robust' starts from RZF, so init cannot be {init!r}")
        self._kind = (
            "custom" if isinstance(tweaks, nn.Module) else one_of("tweaks", tweaks, ("scalar", "network"))
        )
        self.tweaks = nn.ModuleList(self._new_tweak(tweaks) for _ in range(num_layers))

    @classmethod
    def pretrained(
        cls, name: Literal["default", "no_search", "plain", "threats", "robust"] = "default"
    ) -> "UnrolledFPBCD":
        """A shipped network, frozen; `requires_grad_()` makes it trainable. See docs/model-card.md.

        Args:
            name: "default" searches for whom to serve and runs two layers. "no_search" runs three from RZF.
                "plain" is the paper's iteration with learned step sizes. "threats" serves the sum rate under
                any threat, with or without artificial noise. "robust" serves the sum of mean or outage rates
                under `uncertainty`, for any threat.

        Examples:
            >>> problem = ct.Scenario(power=1e-3).sample(20)
            >>> bool(ct.UnrolledFPBCD.pretrained()(problem).wssr.mean() > ct.RZF()(problem).wssr.mean())
            True
        """
        if name not in SHIPPED:
            raise ValueError(
                f"name must be one of {', '.join(SHIPPED)}, not {name!r}; for a file, use load(path)"
            )
        return cls.load(data_folder("checkpoints") / f"{name}.pt")

    @classmethod
    def load(cls, path: str | PathLike[str], *, tweaks: nn.Module | None = None) -> "UnrolledFPBCD":
        """A frozen network from a file that `save` wrote, or from a checkpoint of `capatorch fit`.

        Files hold no code, so a network with tweaks of your own needs such a module as `tweaks`.
        """
        config, state = read_weights(path)
        config = {"iteration": "paper"} | config
        if (config.get("tweaks") == "custom") != (tweaks is not None):
            need = (
                "has built-in tweaks, so leave out tweaks="
                if tweaks is not None
                else "has custom tweaks, so only Python can load it: UnrolledFPBCD.load(path, tweaks=module)"
            )
            raise ValueError(f"{path} {need}")
        try:
            # Building draws initial weights, which must not move the caller's random stream.
            with torch.random.fork_rng(devices=[]):
                solver = cls(**(config if tweaks is None else config | {"tweaks": tweaks}))
            solver.load_state_dict(state, assign=True)
        except (RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} does not describe this network: {' '.join(str(error).split())}"
            ) from error
        return solver.requires_grad_(False).eval()

    def untrained(self) -> "UnrolledFPBCD":
        """A copy with neutral tweaks: the plain iteration, and the baseline for what training has added.

        Tweaks of your own are replaced by neutral "scalar" ones.

        Examples:
            >>> network, problem = ct.UnrolledFPBCD.pretrained("plain"), ct.Scenario(power=1e-2).sample(20)
            >>> bool(network(problem).wssr.mean() > network.untrained()(problem).wssr.mean())
            True
        """
        network = copy.deepcopy(self)
        built_in = [tweak for tweak in network.tweaks if isinstance(tweak, ScalarTweak | NetworkTweak)]
        for tweak in built_in:
            tweak.make_neutral()
        if self._kind == "custom" or len(built_in) < len(self.tweaks):
            network._kind = "scalar"
            network.tweaks = nn.ModuleList(self._new_tweak("scalar") for _ in self.tweaks)
        return network

    @property
    def designs_for_uncertainty(self) -> bool:  # type: ignore[override]
        return self.iteration != "paper"

    def save(self, path: str | PathLike[str]) -> None:
        """Write the configuration and weights, atomically, in the small versioned format."""
        write_weights(path, self._config(), self.state_dict())

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._config().items())

    def _config(self) -> dict[str, Any]:
        names = "num_layers", "multiplier", "width", "power_steps", "init", "iteration"
        return {name: getattr(self, name) for name in names} | {"tweaks": self._kind}

    def _is_general(self, problem: Problem) -> bool:
        return self.iteration == "general" or not problem.is_paper_model

    def _needs_rank(self) -> bool:
        return self.init == "search"

    def _chunk_size(self, problem: Problem) -> int:
        if self.iteration == "robust":
            return robust_chunk_size(problem)
        if self._is_general(problem):
            return working_size(problem, 1 if problem.uncertainty is None else design_draws(problem.outage))
        return super()._chunk_size(problem)

    def _new_tweak(self, tweaks: str | nn.Module) -> nn.Module:
        if isinstance(tweaks, nn.Module):
            return copy.deepcopy(tweaks)
        if self.iteration == "robust":
            return new_robust_tweak(tweaks, self.width)
        return ScalarTweak() if tweaks == "scalar" else NetworkTweak(self.width)

    def solve(
        self,
        problem: Problem,
        warm_start: Tensor | None = None,
        history: bool = False,
        warm_precoder: Tensor | None = None,
    ) -> Result | PrecoderResult:
        if self.iteration == "robust":
            refuse_other_models(problem)
            if warm_precoder is None and warm_start is not None:
                warm_precoder = problem.channels.mH @ warm_start
            return run_robust_layers(self.tweaks, problem, warm_precoder, history)
        if self.iteration == "paper" and not problem.is_paper_model:
            raise ValueError(
                f"this network serves only the paper's model, not {problem.departures}: use AcceleratedFP, "
                "UnrolledFPBCD.pretrained('threats'), or train an UnrolledFPBCD(iteration='general')"
            )
        if self._is_general(problem):
            return run_general_layers(self.tweaks, self.init, problem, warm_start, history, warm_precoder)
        unit = regularize(problem)
        start = STARTS[self.init](unit) if warm_start is None else from_coefficients(unit, warm_start)
        plan = Plan(self.tweaks, self.multiplier == "bisection", self.power_steps, history)
        coefficients, trail = run_layers(plan, unit, start)
        histories = () if trail is None else trail.unbind(-1)
        return Result(coefficients, Status.ITERATION_LIMIT, self.num_layers, *histories)
