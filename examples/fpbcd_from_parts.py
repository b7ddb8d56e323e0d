r"""FP-BCD from its parts

`capatorch.optim` holds each step of the paper's method as a plain function. Put in order, they give
`ct.FPBCD` to rounding. To try an idea, replace one line and keep the rest: here the exact power multiplier
$\lambda$ gives way to a closed form. The picture shows how both converge.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct
from capatorch import optim


class Rebuilt(ct.Solver):
    def __init__(self, iterations=30, exact=True):
        super().__init__()
        self.iterations, self.exact = iterations, exact

    def solve(self, problem):
        gram, weights, *_ = optim.regularize(problem)
        beams = optim.matched_beams(gram, weights)
        for _ in range(self.iterations):
            prices = optim.update_prices(beams, weights)  # the paper's (32), (34) and (36)
            multiplier = optim.exact_multiplier(gram, prices) if self.exact else beams.power_price  # (60)
            directions = optim.update_directions(gram, prices, multiplier)  # (51)
            powers = optim.update_powers(directions, prices, multiplier, fill=not self.exact)
            beams = optim.transmit(directions, powers, weights)
        return optim.to_coefficients(optim.silence_insecure(beams, weights))


def main(num_drops=200):
    problem = ct.Scenario(power=1e-3).sample(num_drops, seed=1)
    counts = [1, 2, 3, 5, 8, 13, 20, 30]

    def curve(solvers):
        return torch.stack([solver(problem).wssr for solver in solvers])

    built_in = curve(ct.FPBCD(init="mrt", max_iterations=count, tolerance=None) for count in counts)
    rebuilt = curve(Rebuilt(count) for count in counts)
    changed = curve(Rebuilt(count, exact=False) for count in counts)

    difference = (rebuilt - built_in).abs().max()
    print(f"Largest difference from ct.FPBCD: {difference:.0e} bit/s/Hz")
    print(f"Mean WSSR: exact multiplier {rebuilt[-1].mean():.2f}, closed form {changed[-1].mean():.2f}")
    assert difference < 1e-8

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    axes.plot(counts, built_in.mean(1), label="ct.FPBCD")
    axes.plot(counts, rebuilt.mean(1), "o", label="rebuilt")
    axes.plot(counts, changed.mean(1), "s--", label="rebuilt, with λ in closed form")
    axes.set(xlabel="Iterations", ylabel="Mean WSSR (bit/s/Hz)")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
