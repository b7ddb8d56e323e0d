"""What researchers run today for eavesdroppers who listen alone: convex programmes, one problem at a time.

Each takes channels [N, M] at unit noise and a unit budget, users first, and returns bit/s/Hz.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

# Nats for missing a floor by all of itself.
SHORTFALL_PRICE = 100.0


def _solve(programme):
    with warnings.catch_warnings():
        # An interior-point solver often stops just short of its own tolerance.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return programme.solve(solver=cp.CLARABEL)


def semidefinite(channels, artificial_noise=False):
    """One user's optimal secrecy rate, by the Charnes-Cooper transform of the transmit covariance.

    With noise, that takes a search over the leakage, with one semidefinite programme for each value.
    """
    size = channels.shape[1]
    signal, scale = cp.Variable((size, size), hermitian=True), cp.Variable(nonneg=True)

    def gains(covariance):
        return cp.real(cp.sum(cp.multiply(channels @ covariance, channels.conj()), axis=1))

    heard = gains(signal)
    if not artificial_noise:
        limits = [signal >> 0, cp.real(cp.trace(signal)) <= scale, scale + heard[1:] <= 1]
        return np.log2(_solve(cp.Problem(cp.Maximize(scale + heard[0]), limits)))
    noise, leaked = cp.Variable((size, size), hermitian=True), cp.Parameter(nonneg=True)
    cover = scale + gains(noise)
    limits = [signal >> 0, noise >> 0, cp.real(cp.trace(signal + noise)) <= scale]
    programme = cp.Problem(cp.Maximize(heard[0]), [*limits, cover[0] == 1, heard[1:] <= leaked * cover[1:]])

    def loss(leakage):
        leaked.value = 2**leakage - 1
        return leakage - np.log2(1 + _solve(programme))

    most = np.log2(1 + np.linalg.norm(channels[0]) ** 2)
    return -minimize_scalar(loss, bounds=(0, most), method="bounded", options={"xatol": 1e-2}).fun


class SuccessiveApproximation:
    """Successive convex approximation of the sum rate, or the least rate, by second-order cone programmes.

    The programme is compiled once for a shape and then only given new parameters, which is CVXPY at its best.
    `antenna_power` limits each antenna. `sensing` is a target's channel and a floor on the power there.
    """

    def __init__(
        self,
        shape,
        num_users,
        cancels_interference,
        artificial_noise,
        max_min=False,
        antenna_power=None,
        sensing=None,
    ):
        (size, antennas), users = shape, num_users
        eves = size - users
        streams = users + eves * artificial_noise
        self.users, self.streams, self.combine = users, streams, np.min if max_min else np.sum
        self.covers = 1 - np.eye(users, streams)
        if cancels_interference:
            self.covers[:, :users] = 0
        shapes = {
            "channels": (2 * size, 2 * antennas),
            "fields": (2 * size, streams),
            "signal_value": (2, users),
            "offset": (users,),
            "cover_offset": (eves, users),
        }
        given = self.given = {name: cp.Parameter(shape) for name, shape in shapes.items()}
        given["interference_price"], given["leakage_price"] = (cp.Parameter(users, nonneg=True) for _ in "ab")

        # Real parts stand above imaginary ones.
        precoder, fields = cp.Variable((2 * antennas, streams)), cp.Variable((2 * size, streams))
        real, imaginary, leaked = fields[:size], fields[size:], cp.Variable(users)
        tangents = 2 * cp.multiply(given["fields"], fields)
        cover = given["cover_offset"] + (tangents[users:size] + tangents[size + users :]) @ self.covers.T
        bound = np.ones((eves, 1)) @ leaked[None]
        sides = 2 * real[users:, :users], 2 * imaginary[users:, :users], bound - cover
        limits = [
            fields == given["channels"] @ precoder,
            cp.norm(precoder, "fro") <= 1,
            cp.SOC((bound + cover).flatten("C"), cp.vstack([side.flatten("C") for side in sides])),
        ]
        rates = [
            given["offset"][k]
            + given["signal_value"][:, k] @ fields[k::size, k]
            - given["interference_price"][k] * cp.sum_squares(fields[k::size])
            - given["leakage_price"][k] * leaked[k]
            for k in range(users)
        ]
        goal = (cp.min if max_min else cp.sum)(cp.hstack(rates))
        self.antenna_power, self.sensing = antenna_power, sensing
        if antenna_power:
            rows = cp.hstack([precoder[:antennas], precoder[antennas:]])
            limits.append(cp.norm(rows, 2, axis=1) <= antenna_power**0.5)
        if sensing:
            # The floor is linearised, and missing it is priced, since the start may not keep it.
            given["beam"], given["floor"] = cp.Parameter(precoder.shape), cp.Parameter()
            goal -= SHORTFALL_PRICE * cp.pos(given["floor"] - cp.sum(cp.multiply(given["beam"], precoder)))
        self.precoder, self.programme = precoder, cp.Problem(cp.Maximize(goal), limits)

    def __call__(self, channels, max_iterations=100, tolerance=1e-4):
        """From RZF, with a fifth of the power in any noise, until an iteration gains under `tolerance`."""
        users, size = self.users, len(channels)
        precoder = channels.conj().T @ np.linalg.inv(channels @ channels.conj().T + users * np.eye(size))
        powers = np.r_[np.full(users, 0.8 / users), np.full(size - users, 0.2 / (size - users))]
        precoder = (precoder / np.linalg.norm(precoder, axis=0) * np.sqrt(powers))[:, : self.streams]
        precoder /= np.linalg.norm(precoder)
        if self.antenna_power:
            precoder /= np.maximum(
                np.linalg.norm(precoder, axis=1, keepdims=True) / self.antenna_power**0.5, 1
            )
        rates = self._linearize(channels, precoder)
        for _ in range(max_iterations):
            try:
                _solve(self.programme)
            except cp.SolverError:
                break
            real, imaginary = np.split(self.precoder.value, 2)
            previous, rates = self.combine(rates), self._linearize(channels, real + 1j * imaginary)
            if abs(self.combine(rates) - previous) <= tolerance * abs(previous):
                break
        return self.combine(rates.clip(min=0)) / np.log(2)

    def _linearize(self, channels, precoder):
        """Set the concave bounds that touch at `precoder`, and return its secrecy rates in nats."""
        users, fields = self.users, channels @ precoder
        gains, own = np.abs(fields) ** 2, fields.diagonal()[:users]
        interference = 1 + (gains[:users] * (1 - np.eye(users, self.streams))).sum(1)
        sinr, cover = np.abs(own) ** 2 / interference, gains[users:] @ self.covers.T
        leaked = (gains[users:, :users] / (1 + cover)).max(0)
        rates, price = np.log1p(sinr) - np.log1p(leaked), sinr / (1 + sinr) / interference
        values = {
            "channels": np.block([[channels.real, -channels.imag], [channels.imag, channels.real]]),
            "fields": np.vstack([fields.real, fields.imag]),
            "signal_value": 2 * np.stack([own.real, own.imag]) / interference,
            "offset": rates - sinr - price + leaked / (1 + leaked),
            "cover_offset": 1 - cover,
            "interference_price": price,
            "leakage_price": 1 / (1 + leaked),
        }
        if self.sensing:
            target, floor = self.sensing
            beam = 2 * np.outer(target.conj(), target @ precoder) / floor
            values["beam"] = np.vstack([beam.real, beam.imag])
            values["floor"] = 1 + np.linalg.norm(target @ precoder) ** 2 / floor
        for name, value in values.items():
            self.given[name].value = value
        return rates
