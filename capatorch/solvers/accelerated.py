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

    Any other threat or objective, and artificial noise, get the general iteration of docs/models.md.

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
        gradient: Gradient = "unrolled",
    ) -> None:
        super().__init__(init=init, max_iterations=max_iterations, tolerance=tolerance, gradient=gradient)

    def _step(self) -> Step:
        return safeguarded_step_on_device if self.tolerance is None else safeguarded_step
