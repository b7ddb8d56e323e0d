r"""The phases of a reconfigurable surface

A surface with phases $\phi$ adds a reflected path to the direct one: $H = D +
R\,\mathrm{diag}(e^{j\phi})\,G$. The best precoder depends on $\phi$, and `gradient="implicit"`
differentiates that optimum without storing the iterations. So the joint design is an ordinary loop of
gradient steps on $\phi$, for all scenes at once.
"""

import math

import matplotlib.pyplot as plt
import torch

import capatorch as ct

USERS, EAVESDROPPERS, ANTENNAS, ELEMENTS = 3, 2, 4, 32


def main(num_drops=64, steps=60):
    torch.manual_seed(0)

    def fading(rows, columns):
        return torch.randn(num_drops, rows, columns, dtype=torch.complex128)

    direct = fading(USERS + EAVESDROPPERS, ANTENNAS)
    to_surface, from_surface = fading(ELEMENTS, ANTENNAS), 0.1 * fading(USERS + EAVESDROPPERS, ELEMENTS)

    def problem_of(channels):
        return ct.Problem.from_channels(channels[:, :USERS], channels[:, USERS:], power=10.0, noise=1.0)

    solver = ct.AcceleratedFP(gradient="implicit")
    phases = (2 * math.pi * torch.rand(num_drops, 1, ELEMENTS, dtype=torch.float64)).requires_grad_()
    optimizer = torch.optim.Adam([phases], lr=0.2, maximize=True)
    curve = []
    for _ in range(steps):
        channels = direct + (from_surface * torch.exp(1j * phases)) @ to_surface
        wssr = solver(problem_of(channels)).wssr.mean()
        optimizer.zero_grad()
        wssr.backward()
        optimizer.step()
        curve.append(wssr.item())

    without = solver(problem_of(direct)).wssr.mean().item()
    print(f"Mean WSSR in bit/s/Hz: no surface {without:.2f}, random phases {curve[0]:.2f}")
    print(f"After {steps} steps: {curve[-1]:.2f}")
    assert curve[-1] > 1.3 * max(curve[0], without)

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    axes.plot(curve, label=f"{ELEMENTS} elements, from random phases")
    axes.axhline(without, color="grey", linestyle="--", label="No surface")
    axes.set(xlabel="Gradient steps", ylabel="Mean WSSR (bit/s/Hz)")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
