"""Movable antennas

Channels are differentiable in the positions of the antennas, and the solver's optimum in the channels. Here
each of nine antennas slides within a cell of its own, which keeps neighbours half a wavelength apart, to
suit one scene of four users and two eavesdroppers. The optimum found is a local one.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct

FREQUENCY, WAVELENGTH = 2.4e9, 0.125
PITCH = 2 * WAVELENGTH
REACH = (PITCH - WAVELENGTH / 2) / 2


def main(steps=100):
    users, eavesdroppers = ct.Scenario(num_users=4, num_eavesdroppers=2).sample_positions(1, seed=3)
    side = torch.tensor([-PITCH, 0, PITCH], dtype=torch.float64)
    centres = torch.cartesian_prod(side, side)

    solver = ct.AcceleratedFP(gradient="implicit")
    slides = torch.zeros_like(centres, requires_grad=True)
    optimizer = torch.optim.Adam([slides], lr=0.1, maximize=True)
    curve, track = [], []
    for _ in range(steps):
        places = centres + REACH * slides.tanh()
        array = ct.DiscreteArray(torch.nn.functional.pad(places, (0, 1)), frequency=FREQUENCY)  # z = 0
        problem = ct.Problem.from_positions(array, users, eavesdroppers, power=0.1, noise=5.6e-3)
        wssr = solver(problem).wssr.sum()
        optimizer.zero_grad()
        wssr.backward()
        optimizer.step()
        curve.append(wssr.item())
        track.append(places.detach())

    print(f"WSSR in bit/s/Hz: on the grid {curve[0]:.2f}, after {steps} steps {curve[-1]:.2f}")
    print(f"The closest pair is {torch.pdist(track[-1]).min() / WAVELENGTH:.2f} wavelengths apart")
    assert curve[-1] > 1.05 * curve[0]

    figure, (plan, progress) = plt.subplots(1, 2, figsize=(8, 3.7), layout="constrained")
    for corner in centres - REACH:
        plan.add_patch(plt.Rectangle(corner.tolist(), 2 * REACH, 2 * REACH, color="0.93"))
    plan.plot(*torch.stack(track, 1).numpy().T, color="grey", linewidth=1)
    plan.plot(*centres.T, "+", color="grey")
    plan.plot(*track[-1].T, "o")
    plan.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    progress.plot(curve)
    progress.set(xlabel="Gradient steps", ylabel="WSSR (bit/s/Hz)")
    return figure


if __name__ == "__main__":
    main()
    plt.show()
