r"""The MIMO wiretap channel against its capacity

One user and one eavesdropper have four antennas each. Here their channels share their right singular vectors,
so the secrecy capacity is known: it is that of parallel channels with the gains $a_i$ and $b_i$, where the
powers make $a_i / (1 + a_i p_i) - b_i / (1 + b_i p_i)$ equal. The solver sees only the two matrices, and
finds the capacity and the number of streams. WMMSE, which ignores the eavesdropper, also fills the modes that
leak.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.stats

import capatorch as ct

USER, EAVESDROPPER = np.array([6.0, 2.0, 0.5, 1.0]), np.array([1.0, 0.2, 0.05, 4.0])


def capacity(budget):
    def powers(log_level):
        excess = np.maximum((USER - EAVESDROPPER) / np.exp(log_level) - 1, 0)
        both = USER + EAVESDROPPER
        return 2 * excess / (both + np.sqrt(both**2 + 4 * USER * EAVESDROPPER * excess))

    best = powers(scipy.optimize.brentq(lambda log_level: powers(log_level).sum() - budget, -40, 5))
    return np.log2((1 + USER * best) / (1 + EAVESDROPPER * best)).sum()


def main(decibels=range(-10, 31, 4)):
    left, other, right = scipy.stats.unitary_group.rvs(4, size=3, random_state=0)
    budgets = 10 ** (np.array(decibels) / 10)
    user, eavesdropper = left * USER**0.5 @ right, other * EAVESDROPPER**0.5 @ right
    problem = ct.Problem.from_channels(user, eavesdropper, power=budgets, noise=1.0, user_antennas=4)

    solution, capacities = ct.AcceleratedFP()(problem), np.array([capacity(each) for each in budgets])
    share = (solution.wssr.numpy() / capacities).min()
    print(f"At least {share:.2%} of the capacity, with {solution.active_streams()[:, 0].tolist()} streams")
    assert share > 0.995

    figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
    axes.plot(decibels, capacities, color="black", label="Secrecy capacity")
    axes.plot(decibels, solution.wssr, "o", label="AcceleratedFP")
    axes.plot(decibels, ct.WMMSE()(problem).wssr, "s-", label="WMMSE")
    axes.set(xlabel="Power over noise (dB)", ylabel="Secrecy rate (bit/s/Hz)")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
