"""Secrecy against sensing power

A radar target must be lit, and may also be an eavesdropper. `ReceivedPower` puts a floor on what it receives.
Without artificial noise only the users' streams can light it, and they leak. With noise, what lights it also
jams it.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct


def main(num_drops=30, shares=(0.01, 0.2, 0.4, 0.6, 0.8)):
    drops = ct.FadingScenario(num_users=3, num_eavesdroppers=1, num_antennas=8, power="20 dB").sample(
        num_drops
    )
    target = drops.channels[:, -1:]
    most = drops.power[:, None] * target.abs().square().sum(-1)  # with the whole budget aimed at it

    figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
    curves = {}
    for label, noise in ("With artificial noise", True), ("Without", False):
        rates = []
        for share in shares:
            floor = ct.constraints.ReceivedPower(channels=target, at_least=share * most)
            solution = ct.AcceleratedFP()(drops.replace(artificial_noise=noise, constraints=[floor]))
            rates.append(solution.wssr.where(solution.status != ct.Status.INFEASIBLE, 0).mean())
        curves[label] = torch.stack(rates)
        axes.plot(shares, curves[label], "o-", label=label)
        print(f"{label}: {rates[0]:.1f} bit/s/Hz at {shares[0]:.0%}, {rates[-1]:.1f} at {shares[-1]:.0%}")
    assert curves["With artificial noise"][-1] > curves["Without"][-1]

    axes.set(
        xlabel="Power on the target, over the most that it can get", ylabel="WSSR (bit/s/Hz)", ylim=(0, None)
    )
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
