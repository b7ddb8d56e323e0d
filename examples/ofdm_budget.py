"""One budget shared over OFDM subcarriers

Each subcarrier is a problem of its own, and only their powers are tied. The gradient of a solution in `power`
is what one more watt is worth there, so multiplying each share by it moves toward the optimum, where all
subcarriers in use are worth the same. That is water-filling, without a formula for the rate.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct


def main(num_subcarriers=64, steps=25):
    generator = torch.Generator().manual_seed(0)
    taps = torch.randn(4, 4, 3, dtype=torch.complex128, generator=generator) / 2  # delay, receiver, antenna
    channels = torch.fft.fft(taps, num_subcarriers, dim=0)
    budget = 0.1 * num_subcarriers
    problem = ct.Problem.from_channels(channels[:, :1], channels[:, 1:], power=1.0, noise=1.0)
    solver = ct.AcceleratedFP(gradient="implicit", tolerance=1e-8)

    shares, rates = torch.full((num_subcarriers,), 1 / num_subcarriers, dtype=torch.float64), []
    for _ in range(steps):
        power = (budget * shares).requires_grad_()
        wssr = solver(problem.replace(power=power)).wssr
        (worth,) = torch.autograd.grad(wssr.sum(), power)
        shares = torch.nn.functional.normalize((shares * worth).clamp_min(1e-12), p=1, dim=0)
        rates.append(wssr.mean().item())
    print(f"Equal shares: {rates[0]:.4f} bit/s/Hz. By the gradient: {rates[-1]:.4f}")
    assert rates[-1] > 1.05 * rates[0]

    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
    left.plot(rates, ".-", label="By the gradient")
    left.axhline(rates[0], color="gray", linestyle="--", label="Equal shares")
    left.set(xlabel="Step", ylabel="Mean secrecy rate (bit/s/Hz)")
    left.legend()
    right.bar(range(num_subcarriers), shares * num_subcarriers)
    right.set(xlabel="Subcarrier", ylabel="Power, over an equal share")
    return figure


if __name__ == "__main__":
    main()
    plt.show()
