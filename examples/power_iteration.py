r"""Another paper's method, as a solver of your own

The generalised power iteration of Choi et al. ([arXiv:2207.09823](https://arxiv.org/abs/2207.09823)),
written for eavesdroppers who collude and cancel interference. Stack the beams into one vector $v$ of unit
length. Each rate is then the logarithm of a ratio of quadratic forms, a stationary point has $A(v) v = B(v)
v$, and the method repeats $v \leftarrow B^{-1} A v$. Both matrices have one block for each stream.

The class holds only the algorithm. Units, batches, the budget and the scoring come from `ct.Solver`.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct


class PowerIteration(ct.Solver):
    def __init__(self, iterations=30):
        super().__init__()
        self.iterations = iterations

    def solve(self, problem):
        channels, users = problem.channels, problem.num_users  # [B, N, M], at unit noise and power
        weights = problem.weights + 1e-12
        others, eye = (1 - torch.eye(users)).to(weights), torch.eye(channels.shape[-1]).to(channels)
        to_users, to_eves = channels[:, :users], channels[:, users:]

        def form(prices, rows):  # Σ_n prices[s, n] h_nᴴ h_n for each stream s
            return (rows.mH[:, None] * prices[:, :, None]) @ rows[:, None]

        def normalised(beams):
            return beams * ((beams * beams.conj()).real.sum((1, 2), keepdim=True) + 1e-30).rsqrt()

        beams = normalised(torch.linalg.solve(channels.mH @ channels + users * eye, to_users.mH))  # RZF
        for _ in range(self.iterations):
            gains = (channels @ beams).abs().square()
            total = weights / (1 + gains[:, :users].sum(2))
            interference = weights / (1 + (gains[:, :users] * others).sum(2))
            leakage = weights / (1 + gains[:, users:].sum(1))
            a = form(total[:, None], to_users) + (total + weights).sum(1).view(-1, 1, 1, 1) * eye
            b = form(interference[:, None] * others, to_users) + form(leakage[..., None], to_eves)
            b = b + (interference + leakage).sum(1).view(-1, 1, 1, 1) * eye
            beams = normalised(torch.linalg.solve(b, a @ beams.mT[..., None]).squeeze(-1).mT)
        return ct.Solution.from_precoder(problem, beams)


def main(num_drops=200):
    ct.testing.check_solver(PowerIteration(iterations=3))

    # A column of budgets against a row of drops: one call for each solver makes its whole curve.
    snr_db = torch.arange(-5.0, 30.0, 5.0)
    drops = ct.FadingScenario(num_users=6, num_eavesdroppers=2, num_antennas=8).sample(num_drops, seed=1)
    problem = drops.replace(power=10 ** (snr_db[:, None] / 10))
    solvers = {"RZF": ct.RZF(), "PowerIteration": PowerIteration(), "AcceleratedFP": ct.AcceleratedFP()}
    wssr = {name: solver(problem).wssr.mean(1) for name, solver in solvers.items()}

    for name, curve in wssr.items():
        print(f"{name:<15} {curve.mean():.2f} bit/s/Hz, the mean over all SNRs")
    assert (wssr["PowerIteration"] > wssr["RZF"]).all()
    assert (wssr["PowerIteration"] > 0.9 * wssr["AcceleratedFP"]).all()

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for (name, curve), style in zip(wssr.items(), ["^:", "o-", "x--"], strict=True):
        axes.plot(snr_db, curve, style, label=name)
    axes.set(xlabel="SNR from one antenna (dB)", ylabel="Mean WSSR (bit/s/Hz)")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
