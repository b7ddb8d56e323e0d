"""Write the .npz, .mat and .xlsx examples into the current folder. Also a template for your own files."""

import numpy as np
import openpyxl
import scipy.io

NUM_DROPS, NUM_USERS, NUM_EAVESDROPPERS, NUM_ANTENNAS = 20, 4, 2, 16
random = np.random.default_rng(0)


def positions(count: int) -> np.ndarray:
    return random.uniform([-5, -5, 15], [5, 5, 30], (NUM_DROPS, count, 3))


def rayleigh(count: int) -> np.ndarray:
    real, imaginary = random.normal(scale=0.5**0.5, size=(2, NUM_DROPS, count, NUM_ANTENNAS))
    return real + 1j * imaginary


np.savez(
    "positions.npz",
    user_positions=positions(NUM_USERS),
    eavesdropper_positions=positions(NUM_EAVESDROPPERS),
    power=1e-4,
    noise=5.6e-3,
    array="continuous",
    width=0.5,
    height=0.5,
    frequency=2.4e9,
)

# The other three files hold the same problems.
users, eavesdroppers = rayleigh(NUM_USERS), rayleigh(NUM_EAVESDROPPERS)
np.savez("channels.npz", user_channels=users, eavesdropper_channels=eavesdroppers, power=1.0, noise=0.1)

scipy.io.savemat(
    "channels.mat",
    {
        "user_channels": np.moveaxis(users, 0, -1),
        "eavesdropper_channels": np.moveaxis(eavesdroppers, 0, -1),
        "power": 1.0,
        "noise": 0.1,
    },
)

channels = np.concatenate([users, eavesdroppers], 1)
np.savez(
    "gram.npz", gram=channels @ channels.conj().swapaxes(1, 2), num_users=NUM_USERS, power=1.0, noise=0.1
)

# Ground coordinates, for an array on a mast: --center 0,0,25 --normal 1,0,0 --up 0,0,1
book = openpyxl.Workbook()
site = book.worksheets[0]
site.append(["role", "x", "y", "z", "name"])
site.append([None, "m", "m", "m", None])
site.append(["user", 30, 12.5, 1.5, "Gate"])
site.append(["user", 45, -20, 1.5, "Yard"])
site.append(["user", 62.25, 8, 4.5, "Office"])
site.append(["eavesdropper", 50, 15.75, 1.5, "Street"])
book.save("site.xlsx")
