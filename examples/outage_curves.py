r"""Outage curves

A design for an estimate promises a rate that it often misses. Each curve is the sum of the secrecy rates that
the users can be promised, if each may miss its own with the probability on the axis. A design for the mean
rate gains everywhere, and one for an outage of 5 % gives up some of the mean to gain more at the foot. Here
the estimates of the users' channels are good, and those of the eavesdroppers' are poor.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct

OUTAGE = 0.05


def main(num_drops=100, num_draws=1000):
    scenario = ct.FadingScenario(
        num_users=3,
        num_eavesdroppers=2,
        num_antennas=6,
        power="20 dB",
        collusion="none",
        artificial_noise=True,
    )
    estimate = scenario.sample(num_drops, seed=1)
    errors = ct.uncertainty.ChannelError(user_variance=0.01, eavesdropper_variance=0.3)
    network = ct.UnrolledFPBCD.pretrained("robust")
    designs = {
        "Trusts the estimate": ct.AcceleratedFP()(estimate),
        "For the mean rate": network(estimate.replace(uncertainty=errors)),
        "For 5 % outage": network(estimate.replace(uncertainty=errors, outage=OUTAGE)),
    }

    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    outages, kept = torch.logspace(-1.8, -0.1, 16).tolist(), []
    for name, solution in designs.items():
        delivered = solution.delivered(num_draws, uncertainty=errors)
        kept.append(delivered.quantile(OUTAGE).sum(-1).mean())
        print(f"{name}: {delivered.wssr.mean():.2f} bit/s/Hz on average, {kept[-1]:.2f} at 5 % outage")
        axes.semilogy([delivered.quantile(p).sum(-1).mean() for p in outages], outages, label=name)
    assert kept[0] < kept[1] < kept[2]

    axes.axhline(OUTAGE, color="gray", linestyle=":")
    axes.set(xlabel="Sum of the promised secrecy rates (bit/s/Hz)", ylabel="Each user's outage probability")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
