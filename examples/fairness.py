r"""Fairness against throughput

The sum rate serves the strong users and starves the weak. Max-min gives everyone the same, and proportional
fairness lies between. A `Custom` objective traces the whole trade-off: the $\alpha$-fair mean
$\big(\frac1K \sum_k R_k^{1 - \alpha}\big)^{1 / (1 - \alpha)}$ is the sum rate at $\alpha = 0$, and tends to
proportional fairness at 1 and to max-min as $\alpha$ grows.
"""

import matplotlib.pyplot as plt

import capatorch as ct
from capatorch import objectives


def alpha_fair(alpha):
    def mean(secrecy_rates, power):
        return secrecy_rates.pow(1 - alpha).mean(-1).pow(1 / (1 - alpha))

    return objectives.Custom(mean)


def main(num_drops=100, alphas=(0.25, 0.5, 0.75, 1.5, 2, 4, 8)):
    scenario = ct.FadingScenario(
        num_users=6, num_eavesdroppers=2, num_antennas=8, gain_spread_db=20, power="20 dB"
    )
    problem = scenario.sample(num_drops, seed=1)

    def sorted_rates(objective):
        """The mean rate of each drop's weakest user, of its second weakest, and so on."""
        return ct.AcceleratedFP()(problem.replace(objective=objective)).secrecy_rates.sort().values.mean(0)

    named = {
        "Sum rate": sorted_rates(objectives.SumRate()),
        "Proportional fair": sorted_rates(objectives.ProportionalFair()),
        "Max-min": sorted_rates(objectives.MaxMin()),
    }
    between = [sorted_rates(alpha_fair(alpha)) for alpha in alphas]

    for name, rates in named.items():
        print(f"{name}: {rates.sum():.1f} bit/s/Hz in all, {rates[0]:.2f} for the weakest user")
    greedy, fair, equal = named.values()
    assert greedy.sum() > fair.sum() > equal.sum() and greedy[0] < fair[0] < equal[0]

    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
    left.plot([r[0] for r in between], [r.sum() for r in between], ".-", color="gray", label="α-fair")
    for name, rates in named.items():
        left.plot(rates[0], rates.sum(), "o", label=name)
        right.plot(range(1, len(rates) + 1), rates, "o-")
    left.set(xlabel="Weakest user's rate (bit/s/Hz)", ylabel="Sum rate (bit/s/Hz)")
    left.legend()
    right.set(xlabel="Users, from the weakest", ylabel="Secrecy rate (bit/s/Hz)")
    return figure


if __name__ == "__main__":
    main()
    plt.show()
