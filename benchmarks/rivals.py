"""What a researcher would write without this library."""

import numpy as np
import torch

import capatorch as ct


def unit_grams(problem):
    """The Gram matrices at unit noise and power, as NumPy arrays."""
    scale = (problem.power[..., None] / problem.noise).sqrt()
    return (problem.gram * scale[..., :, None] * scale[..., None, :]).cpu().numpy()


def looped_fpbcd(gram, num_users, max_iterations=200, tolerance=1e-4):
    """FP-BCD from MRT on one problem, vectorised over users, with one eigh an iteration. Returns the WSSR."""
    users = np.arange(num_users)

    def assess(coefficients):
        gains = np.abs(gram @ coefficients) ** 2
        signal = gains[users, users]
        received = gains[:num_users].sum(axis=1) + 1
        return signal / (received - signal), received, gains[num_users:].sum(axis=0)

    sinr, received, leaked = assess(
        np.eye(len(gram), num_users) / np.sqrt(num_users * gram[users, users].real)
    )
    secrecy = np.log2((1 + sinr) / (1 + leaked))
    for _ in range(max_iterations):
        prices = np.tile(1 / (1 + leaked[:, None]), len(gram))
        prices[:, :num_users] = sinr / received
        roots = np.sqrt(prices)
        eigenvalues, eigenvectors = np.linalg.eigh(gram * roots[:, None] * roots[..., None])
        eigenvalues = np.maximum(eigenvalues, 0)
        drive = np.sqrt(1 + sinr)[:, None] * eigenvectors[users, users].conj()
        loads = np.abs(drive) ** 2 * eigenvalues
        multiplier = step = np.sqrt(loads.sum())
        for _ in range(30):
            step /= 2
            if (loads / (eigenvalues + (multiplier - step)) ** 2).sum() <= 1:
                multiplier -= step
        solved = eigenvectors @ (drive / (eigenvalues + multiplier))[..., None]
        sinr, received, leaked = assess((roots * solved[..., 0]).T)
        before, secrecy = secrecy.sum(), np.log2((1 + sinr) / (1 + leaked))
        if tolerance is not None and secrecy.sum() - before <= tolerance * abs(secrecy.sum()):
            break
    return np.maximum(secrecy, 0).sum()


def looped_wmmse(channels, max_iterations=200, tolerance=1e-4):
    """WMMSE (Shi et al., 2011) from RZF on one problem [K, R, M]. Returns the sum rate.

    It scales the precoder to the budget instead of bisecting for the multiplier, which is its fastest form.
    """
    users, streams, antennas = channels.shape
    stacked, identity = channels.reshape(-1, antennas), np.eye(antennas)
    precoder = np.linalg.solve(stacked.conj().T @ stacked + len(stacked) * identity, stacked.conj().T)
    rate, diagonal = 0.0, np.arange(users)
    for _ in range(max_iterations + 1):
        heard = channels @ precoder / np.linalg.norm(precoder)
        wanted = heard.reshape(users, streams, users, streams)[diagonal, :, diagonal]
        receivers = np.linalg.solve(heard @ heard.conj().swapaxes(1, 2) + np.eye(streams), wanted)
        weights = np.linalg.inv(np.eye(streams) - receivers.conj().swapaxes(1, 2) @ wanted)
        before, rate = rate, np.log2(np.linalg.det(weights).real).sum()
        if rate - before <= tolerance * rate:
            break
        uplink = channels.conj().swapaxes(1, 2) @ receivers
        weighted = np.hstack(uplink @ weights)
        multiplier = np.vdot(receivers, receivers @ weights).real
        precoder = np.linalg.solve(weighted @ np.hstack(uplink).conj().T + multiplier * identity, weighted)
    return rate


def looped_grams(positions, order, side=0.5, wavelength=0.125):
    """Gram matrices one drop at a time, vectorised over receivers and points, with the rule made once."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    grid_x, grid_y = np.repeat(nodes, order) * side / 2, np.tile(nodes, order) * side / 2
    scale = np.sqrt(np.kron(weights, weights)) * (side / 2) * 60j * np.pi / wavelength
    grams = []
    for x, y, z in positions.transpose(0, 2, 1)[..., None]:
        across = (x - grid_x) ** 2 + z**2
        squared = across + (y - grid_y) ** 2
        distance = np.sqrt(squared)
        samples = scale * (across / (squared * distance)) * np.exp(distance * (-2j * np.pi / wavelength))
        grams.append(samples @ samples.conj().T)
    return np.array(grams)


def lbfgs(problem, max_iterations=200):
    """torch's L-BFGS on one problem's objective, from RZF, in whitened coordinates. Returns the WSSR."""
    users = problem.num_users
    gram = torch.from_numpy(unit_grams(problem)).to(problem.device)
    values, vectors = torch.linalg.eigh(gram)
    channels = vectors * values.relu().sqrt()
    start = ct.RZF()(problem).coefficients * problem.noise.sqrt()[:, None] / problem.power
    parameters = torch.view_as_real(channels.mH @ start).contiguous().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [parameters],
        max_iter=max_iterations,
        history_size=20,
        tolerance_change=1e-5,
        line_search_fn="strong_wolfe",
    )

    def secrecy():
        gains = (channels @ torch.view_as_complex(parameters / parameters.norm())).abs().square()
        received = 1 + gains[:users].sum(1)
        return (received / (received - gains.diagonal()) / (1 + gains[users:].sum(0))).log2()

    def closure():
        optimizer.zero_grad()
        loss = -secrecy().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return secrecy().relu().sum().item()
