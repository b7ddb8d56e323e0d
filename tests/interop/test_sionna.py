"""The recipe of docs/interop.md against the real package."""

import math

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.io import read_problem

phy = pytest.importorskip("sionna.phy", reason='needs pip install ".[interop-tests]"')

USERS, EAVESDROPPERS, ANTENNAS = 4, 2, 8
POWER, NOISE = 2.0, 0.1
ON_CPU = {"precision": "double", "device": "cpu"}


@pytest.fixture(scope="module")
def h_freq():
    """[batch, rx, rx antennas, tx, tx antennas, symbols, subcarriers]"""
    with torch.random.fork_rng():
        phy.config.seed = 0
        grid = phy.ofdm.ResourceGrid(num_ofdm_symbols=2, fft_size=4, subcarrier_spacing=30e3, **ON_CPU)
        model = phy.channel.RayleighBlockFading(USERS + EAVESDROPPERS, 1, 1, ANTENNAS, **ON_CPU)
        return phy.channel.GenerateOFDMChannel(model, grid, **ON_CPU)(5)


@pytest.fixture
def h(h_freq):
    return h_freq[:, :, 0, 0, :, 0, 0]


def unit_columns(solution):
    precoder = solution.precoder()
    return precoder / precoder.norm(dim=-2, keepdim=True)


@pytest.mark.parametrize("receivers", [USERS, USERS + EAVESDROPPERS])
@pytest.mark.parametrize("regularization", [None, 0.3])
def test_rzf_is_sionnas_with_the_budget_shared_equally(h, receivers, regularization, device):
    h = h[:, :receivers].to(device)
    problem = ct.Problem.from_channels(h[:, :USERS], h[:, USERS:], power=POWER, noise=NOISE)
    theirs = phy.mimo.rzf_precoding_matrix(h, (regularization or USERS) * NOISE / POWER, precision="double")
    ours = ct.RZF(regularization=regularization)(problem).precoder()
    assert_close(ours, theirs[..., :USERS] * (POWER / USERS) ** 0.5, rtol=0, atol=1e-9)


def test_mrt_and_zf_point_where_sionnas_do(h):
    problem = ct.Problem.from_channels(h, power=1e3, noise=NOISE)
    assert_close(unit_columns(ct.MRT()(problem)), phy.mimo.cbf_precoding_matrix(h, precision="double"))
    assert_close(unit_columns(ct.ZF()(problem)), phy.mimo.rzf_precoding_matrix(h, 0.0, precision="double"))


def test_sionnas_channel_delivers_the_rates_that_we_report(h_freq, h):
    solution = ct.AcceleratedFP()(
        ct.Problem.from_channels(h[:, :USERS], h[:, USERS:], power=POWER, noise=NOISE)
    )
    apply = phy.channel.ApplyOFDMChannel(**ON_CPU)
    # Send each stream alone, without noise, and see what every receiver gets.
    sent = (
        column[:, None, :, None, None].expand(-1, 1, -1, 2, 4) for column in solution.precoder().unbind(-1)
    )
    gains = torch.stack([apply(x, h_freq)[:, :, 0, 0, 0] for x in sent], -1).abs().square()
    signal = gains.diagonal(dim1=1, dim2=2)
    assert_close(solution.rates, torch.log2(1 + signal / (gains[:, :USERS].sum(-1) - signal + NOISE)))
    assert_close(solution.leakage, torch.log2(1 + gains[:, USERS:].sum(1) / NOISE))


def test_every_resource_element_as_a_batch(h_freq):
    h = h_freq[:, :, 0, 0].permute(0, 3, 4, 1, 2)
    solution = ct.RZF()(
        ct.Problem.from_channels(h[..., :USERS, :], h[..., USERS:, :], power=POWER, noise=NOISE)
    )
    theirs = phy.mimo.rzf_precoding_matrix(
        h_freq[:, :, 0, 0, :, 1, 3], USERS * NOISE / POWER, precision="double"
    )
    assert_close(unit_columns(solution)[:, 1, 3], theirs[..., :USERS])


def test_receivers_with_two_antennas_from_a_saved_tensor(tmp_path):
    with torch.random.fork_rng():
        phy.config.seed = 1
        grid = phy.ofdm.ResourceGrid(num_ofdm_symbols=1, fft_size=3, subcarrier_spacing=30e3, **ON_CPU)
        model = phy.channel.RayleighBlockFading(3, 2, 1, ANTENNAS, **ON_CPU)
        h_freq = phy.channel.GenerateOFDMChannel(model, grid, **ON_CPU)(2)
    # Block fading is flat, and equal subcarriers would hide a mistake in their axis.
    h_freq = h_freq * torch.arange(1, 4)
    torch.save(h_freq, tmp_path / "h.pt")
    options, axes = (
        {"num_users": 2, "power": POWER, "noise": NOISE},
        "drop,receiver,receive_antenna,drop,antenna,drop,drop",
    )
    with pytest.raises(ValueError, match=f"`axes={axes}`"):
        read_problem(tmp_path / "h.pt", **options)
    solution = ct.AcceleratedFP(max_iterations=10)(read_problem(tmp_path / "h.pt", axes=axes, **options))[
        :, 0
    ]

    apply = phy.channel.ApplyOFDMChannel(**ON_CPU)
    sent = (column.permute(0, 3, 1, 2)[:, None] for column in solution.precoder().unbind(-1))
    # [batch, symbols, subcarriers, rx, rx antennas, streams]
    fields = torch.stack([apply(x, h_freq) for x in sent], -1).permute(0, 3, 4, 1, 2, 5)

    def covariance(streams):
        return NOISE * torch.eye(2) + streams @ streams.mH

    def bits(streams):
        return torch.linalg.slogdet(covariance(streams) / NOISE)[1] / math.log(2)

    for user, (own, other) in enumerate([(slice(0, 2), slice(2, 4)), (slice(2, 4), slice(0, 2))]):
        heard = fields[..., user, :, :]
        assert_close(solution.rates[..., user], bits(heard) - bits(heard[..., other]))
        assert_close(solution.leakage[..., user], bits(fields[..., 2, :, own]))
        theirs = phy.mimo.lmmse_matrix(heard[..., own], covariance(heard[..., other]), precision="double")
        assert_close(solution.receive_filters()[..., user, :, :].mH, theirs)
