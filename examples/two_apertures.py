"""A secure link between two apertures

Two apertures of half a metre face each other, and a third listens from the side. At short range the link
has many modes, so it carries several streams at once. The solver chooses how many, and keeps them off the
eavesdropper's whole aperture. The picture compares that with one stream, and with a design that ignores the
eavesdropper, and shows the power that the streams lay down.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct
from capatorch.plots import plot_received_power


def main(distances=(2, 3, 5, 7, 10, 15, 20), resolution=100):
    aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9)
    users = torch.tensor([[[0.0, 0, distance]] for distance in distances], dtype=torch.float64)
    eavesdroppers = users + torch.tensor([0.7, 0, 0])
    link = {"power": "100 mA2", "noise": 5.6e-3, "user_array": aperture}

    watched = ct.Problem.from_positions(
        aperture, users, eavesdroppers, eavesdropper_array=aperture, streams=8, **link
    )
    secure = ct.AcceleratedFP()(watched)
    single = ct.AcceleratedFP()(watched.replace(streams=1))
    naive = ct.AcceleratedFP()(ct.Problem.from_positions(aperture, users, streams=8, **link)).evaluate(
        watched
    )

    print(
        f"{watched.user_antennas} modes hold all but {watched.mode_error().max():.0e} of the received power"
    )
    print(f"At {distances[0]} m: {secure.wssr[0]:.1f} bit/s/Hz with {secure.active_streams()[0, 0]} streams,")
    print(f"{single.wssr[0]:.1f} with one, and {naive.wssr[0]:.1f} if the eavesdropper is ignored")
    assert secure.wssr[0] > 1.5 * single.wssr[0] and (secure.wssr > naive.wssr).all()

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
    left.plot(distances, secure.wssr, "o-", label="Secure, up to 8 streams")
    left.plot(distances, single.wssr, "s--", label="Secure, one stream")
    left.plot(distances, naive.wssr, "^:", label="Eavesdropper ignored")
    left.set(xlabel="Distance (m)", ylabel="Secrecy rate (bit/s/Hz)", ylim=(0, None))
    left.legend()
    plot_received_power(secure[0], right, extent=(-1.1, 1.3, -1.2, 1.2), resolution=resolution)
    return figure


if __name__ == "__main__":
    main()
    plt.show()
