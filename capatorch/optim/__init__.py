"""FP-BCD as plain functions, so that you can replace one step and keep the rest.

They work on the problem that `Solver.solve` gets, in the paper's model: one batch axis, unit noise and a
unit budget.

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
from capatorch.optim.iteration import (
    Prices,
    exact_multiplier,
    iterate,
    refine_powers,
    update_directions,
    update_powers,
    update_prices,
)
from capatorch.optim.search import Selection, select_users
from capatorch.optim.selection import admit_users
from capatorch.optim.starts import matched_beams, regularized_beams, selected_beams
from capatorch.optim.unit import UnitProblem, regularize

__all__ = [
    "Beams",
    "Directions",
    "Prices",
    "Selection",
    "UnitProblem",
    "admit_users",
    "exact_multiplier",
    "from_coefficients",
    "iterate",
    "matched_beams",
    "power_gap",
    "refine_powers",
    "regularize",
    "regularized_beams",
    "secrecy",
    "select_users",
    "selected_beams",
    "silence_insecure",
    "to_coefficients",
    "transmit",
    "update_directions",
    "update_powers",
    "update_prices",
]
