"""FP-BCD without its bisection, and with faster power allocation."""

from capatorch.optim.ascent import Step, safeguarded_step, safeguarded_step_on_device
from capatorch.solvers.iterative import Gradient, Init, IterativeSolver


class AcceleratedFP(IterativeSolver):
    r"""FP-BCD with λ in closed form and extra power steps: the same fixed points, reached far sooner.

    In place of the root of the paper's (60), it takes the value that is exact at a stationary point:

    $$\lambda = \sum_k (A_k - C_k \Gamma_k).$$

    Where a fast step would lower a sample's objective, that sample takes the exact step, so the objective
    never falls. Arguments are those of `FPBCD`, but "auto" starts from "search". With `tolerance=None`
    nothing is read back from the device, at the price of computing both steps for every sample.

    Every other model gets the general iteration of docs/method.md, from a few starts.

    Args:
        init: see `FPBCD`.
        max_iterations: the most iterations for any sample.
        tolerance: see `FPBCD`.
        gradient: "unrolled" differentiates the iterations that ran, and "implicit" the optimum. "auto" is
            "unrolled" in the paper's model. In any other it is "implicit", except for the unconverged
            samples of a run of under 30 iterations or without a tolerance.
        num_draws: under uncertainty, the fixed draws of the truth to design on. By default 64 for the mean
            rate, and 256 for an outage of 0.05.

    Examples:
        >>> problem = ct.Scenario(power=1e-3).sample(5)
        >>> bool((ct.AcceleratedFP()(problem).wssr > ct.ZF()(problem).wssr).all())
        True
    """

    def __init__(
        self,
        *,
        init: Init = "auto",
        max_iterations: int = 100,
        tolerance: float | None = 1e-4,
        gradient: Gradient = "auto",
        num_draws: int | None = None,
    ) -> None:
        super().__init__(
            init=init,
            max_iterations=max_iterations,
            tolerance=tolerance,
            gradient=gradient,
            num_draws=num_draws,
        )

    def _step(self) -> Step:
        return safeguarded_step_on_device if self.tolerance is None else safeguarded_step
