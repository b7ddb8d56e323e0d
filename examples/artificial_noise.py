"""What artificial noise buys

A transmitter with six antennas serves three users, while more and more eavesdroppers listen, each alone.
While there are antennas to spare, nulls are enough. After that, noise keeps the rate up, since it covers
many eavesdroppers at once. The picture compares beams alone, the classical noise in the users' null space at
its best share of the power, and noise designed together with the beams.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct


def main(num_drops=100, counts=(1, 2, 3, 4, 6, 8)):
    rates, shares = [], []
    for count in counts:
        scenario = ct.FadingScenario(num_users=3, num_eavesdroppers=count, num_antennas=6, power="20 dB")
        quiet = scenario.sample(num_drops, seed=1).replace(threat=ct.Threat(collusion="none"))
        noisy = quiet.replace(artificial_noise=True)

        # One solver serves both models. The baseline gets the best of several shares.
        alone, joint = ct.AcceleratedFP()(quiet), ct.AcceleratedFP()(noisy)
        classical = max(ct.NullSpaceNoise(noise_share=n / 10)(noisy).wssr.mean() for n in range(1, 10))
        rates.append([alone.wssr.mean(), classical, joint.wssr.mean()])
        shares.append(100 * (joint.artificial_noise_power / noisy.power).mean())

    alone, classical, joint = torch.tensor(rates).T
    print(f"With {counts[-1]} eavesdroppers, in bit/s/Hz: beams alone {alone[-1]:.1f},")
    print(f"null-space noise {classical[-1]:.1f}, joint design {joint[-1]:.1f}")
    print(f"The joint design sends {shares[-1]:.0f} % of the power as noise")
    assert joint[-1] > 1.2 * alone[-1] and (joint > classical).all()

    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
    left.plot(counts, joint, "o-", label="Joint design")
    left.plot(counts, classical, "s--", label="Null-space noise")
    left.plot(counts, alone, "^:", label="Beams alone")
    left.set(xlabel="Eavesdroppers", ylabel="Mean WSSR (bit/s/Hz)", ylim=(0, None))
    left.legend()
    right.plot(counts, shares, "o-")
    right.set(xlabel="Eavesdroppers", ylabel="Noise in the joint design (% of the power)")
    return figure


if __name__ == "__main__":
    main()
    plt.show()
