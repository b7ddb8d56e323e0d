"""Both iterations as plain functions, so that you can replace one part and keep the rest.

They work on the problem that `Solver.solve` gets: one batch axis, unit noise and a unit budget. The example
is FP-BCD, for the paper's model. `step` shows the parts of the general iteration, which serves every model.

Examples:
    >>> from capatorch import optim
    >>> class TenIterations(ct.Solver):
    ...     def solve(self, problem):
    ...         gram, weights, *_ = optim.regularize(problem)
    ...         beams = optim.matched_beams(gram, weights)
    ...         for _ in range(10):
    ...             prices = optim.update_prices(beams, weights)
    ...             multiplier = optim.exact_multiplier(gram, prices)
    ...             directions = optim.update_directions(gram, prices, multiplier)
    ...             powers = optim.update_powers(directions, prices, multiplier)
    ...             beams = optim.transmit(directions, powers, weights)
    ...         return optim.to_coefficients(optim.silence_insecure(beams, weights))
    >>> problem = ct.Scenario().sample(3)
    >>> ours = ct.FPBCD(init="mrt", max_iterations=10, tolerance=None)
    >>> torch.allclose(TenIterations()(problem).wssr, ours(problem).wssr)
    True
"""

from capatorch.optim.beams import (
    Beams,
    from_coefficients,
    power_gap,
    secrecy,
    silence_insecure,
    to_coefficients,
    transmit,
)
from capatorch.optim.directions import Directions
from capatorch.optim.general.derivatives import curvature, gradient
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import (
    Iterate,
    advance,
    begin,
    find_direction,
    search_line,
    step,
    update_multipliers,
)
from capatorch.optim.general.merit import evaluate
from capatorch.optim.general.model import UnitModel, prepare
from capatorch.optim.general.preconditioner import precondition
from capatorch.optim.general.starts import regularized_start
from capatorch.optim.iteration import (
    Prices,
    exact_multiplier,
    iterate,
    refine_powers,
    update_directions,
    update_powers,
    update_prices,
)
from capatorch.optim.loop import run_loop
from capatorch.optim.search import Selection, select_users
from capatorch.optim.selection import admit_users
from capatorch.optim.starts import matched_beams, regularized_beams, selected_beams
from capatorch.optim.unit import UnitProblem, regularize

__all__ = [
    "Beams",
    "Directions",
    "Iterate",
    "Prices",
    "Selection",
    "UnitModel",
    "UnitProblem",
    "admit_users",
    "advance",
    "begin",
    "curvature",
    "evaluate",
    "exact_multiplier",
    "find_direction",
    "finish",
    "from_coefficients",
    "gradient",
    "iterate",
    "matched_beams",
    "power_gap",
    "precondition",
    "prepare",
    "refine_powers",
    "regularize",
    "regularized_beams",
    "regularized_start",
    "run_loop",
    "search_line",
    "secrecy",
    "select_users",
    "selected_beams",
    "silence_insecure",
    "step",
    "to_coefficients",
    "transmit",
    "update_directions",
    "update_multipliers",
    "update_powers",
    "update_prices",
]
