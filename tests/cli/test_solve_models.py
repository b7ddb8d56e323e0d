"""`capatorch solve` with constraints, uncertainty, several antennas and coupling."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import capatorch as ct
from capatorch.cli import main
from capatorch.io import load_solution, read_problem
from tests.io.files import channels, write

H, G = channels(6, 2, 4), channels(6, 1, 4, seed=1)
SIZE = {"width": 0.2, "height": 0.2, "frequency": 2.4e9}


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("h.npz", user_channels=H, eavesdropper_channels=G, power=4, noise=1)
    Path("site.csv").write_text("drop,role,x,y,z\nam,user,0,0,2\nam,eve,1,0,3\npm,user,1,1,9\npm,eve,0,1,3\n")

    def run(arguments, status=0):
        code = main(["solve", *shlex.split(arguments)])
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run


def column(name):
    return [row[name] for row in csv.DictReader(Path("r.csv").read_text(encoding="utf-8").splitlines())]


def test_the_outage_rate_against_a_rayleigh_eavesdropper(solve):
    # With one antenna and a unit budget, the eavesdropper's SNR is exponential with mean 0.5.
    np.savez("one.npz", user_channels=[[10.0]], eavesdropper_channels=[[0.0]], power=1, noise=1)
    errors = "--uncertainty channel_error:eavesdropper_variance=0.5 --outage 10% --num-draws 20000"
    out = solve(f"one.npz --solver mrt {errors} -o r.csv")
    printed = float(re.search(r"Delivered WSSR ([\d.]+)", out)[1])
    assert printed == pytest.approx(np.log2(101 / (1 + 0.5 * np.log(10))), abs=0.03)
    assert float(column("wssr")[0]) == pytest.approx(printed, abs=1e-4)
    assert float(column("estimated_wssr")[0]) == pytest.approx(np.log2(101))
    assert "delivered at 10 % outage, in 20,000 fresh truths" in out
    assert f"{np.log2(101):.4f} bit" not in out


def test_equal_drops_in_other_pieces_meet_other_errors(solve, monkeypatch):
    monkeypatch.setattr("capatorch.cli.solve.PIECE_DROPS", 2)
    np.savez("same.npz", user_channels=H[[0] * 4], power=4, noise=1)
    solve("same.npz --solver mrt --uncertainty channel_error:user_variance=0.1 --num-draws 9 -o r.csv")
    assert len(set(column("wssr"))) == 4


@pytest.mark.parametrize("output", ["s.npz", "s.mat"])
def test_constraints_for_each_drop_reach_each_piece(solve, monkeypatch, output):
    monkeypatch.setattr("capatorch.cli.solve.PIECE_DROPS", 5)
    probes = channels(6, 2, 4, seed=2)
    scipy.io.savemat(
        "p.mat", {"G": probes.transpose(1, 2, 0), "limits": [0.5, 0.25], "groups": [1.0, 1, 2, 2]}
    )
    flags = (
        "received_power:channels=p.mat:G,at_most=p.mat:limits",
        "per_group:power=33dBm,labels=p.mat:groups",
    )
    out = solve(f"h.npz --solver rzf --constraint {flags[0]} --constraint {flags[1]} -o {output}")
    solution = load_solution(output)
    shares = (abs(probes @ solution.precoder().numpy()) ** 2).sum(-1) / [0.5, 0.25]
    assert_allclose(shares.max(-1), 1)
    assert_array_equal(solution.problem.constraints[0].channels, probes)
    assert re.search(
        r"Constraint 1 \(received_power.*at_most 0.25 to 0.5\): .* 100.0 % of its tightest limit, met", out
    )
    assert solution.problem.constraints[1].labels == (1, 1, 2, 2)


def test_infeasible_drops_are_named(solve):
    out = solve("site.csv --solver mrt --constraint secrecy_rate:at_least=4 --power 100mA2 -o r.csv")
    assert column("status") == ["converged", "infeasible"]
    assert_allclose(
        np.array(column("constraint1_of_floor"), float), np.array(column("secrecy_rate"), float) / 4
    )
    assert "missed in 1 of 2 drops" in out
    assert "Infeasible drops: pm\n" in out


@pytest.mark.parametrize("form", ["npz", "v5"])
def test_receive_antennas_are_named_or_counted(tmp_path, form):
    users, others, noise = channels(5, 2, 3, 8), channels(5, 1, 2, 8, seed=1), abs(channels(5, 3))
    rows = users.reshape(5, 6, 8), others[:, 0]
    expected = ct.Problem.from_channels(*rows, power=1, noise=noise, user_antennas=3, eavesdropper_antennas=2)
    named = {"axes": "antenna,receive_antenna,receiver,drop"}
    counted = {"axes": "antenna,receiver,drop", "user_antennas": 3, "eavesdropper_antennas": 2}
    for variables, options in (
        ({"user_channels": users.T, "eavesdropper_channels": others.T, "noise": noise.T}, named),
        ({"user_channels": rows[0].T, "eavesdropper_channels": rows[1].T, "noise": noise.T}, counted),
        ({"channels": np.concatenate(rows, 1).T, "num_users": 2, "noise": expected.noise.T}, counted),
    ):
        problem = read_problem(write(tmp_path, form, **variables), power=1, streams=2, **options)
        assert (problem.num_users, problem.num_eavesdroppers, problem.streams) == (2, 1, 2)
        assert_array_equal(problem.channels, expected.channels)
        assert_array_equal(problem.noise, expected.noise)


def test_one_user_with_two_antennas_gets_water_filling(solve):
    Path("H.csv").write_text("2+0i,0+0i\n0+0i,0+1i\n")
    out = solve("H.csv --user-antennas 2 --power 2.75 --noise 1")
    assert f"WSSR {np.log2(8 * 2):.4f}" in out  # The water level is 2.
    assert "users 1 (antennas 2, streams 2)" in out
    assert "Streams in use for each user: 2" in out


def test_receiving_apertures_keep_their_modes_from_piece_to_piece(solve, monkeypatch):
    monkeypatch.setattr("capatorch.cli.solve.PIECE_DROPS", 1)
    out = solve(
        "site.csv --solver rzf --width .2 --height .2 --user-array continuous:width=5cm,height=5cm -o s.npz"
    )
    problem = load_solution("s.npz").problem
    assert problem.user_antennas > 1
    assert problem.links.receiving.user_array.same_as(
        ct.ContinuousAperture(width=0.05, height=0.05, frequency=2.4e9)
    )
    assert "the modes kept leave out at most" in out


def test_a_coupling_takes_watts(solve):
    levels = "--power 20dBm --noise -60dBm"
    out = solve(f"site.csv --solver mrt --width .2 --height .2 --coupling 0.5 ohm {levels} -o r.csv")
    array = ct.ContinuousAperture(**SIZE, coupling=ct.Coupling(0.5))
    expected = ct.MRT()(
        ct.Problem.from_positions(array, [[0, 0, 2]], [[1, 0, 3]], power=0.1, noise="-60 dBm")
    )
    assert float(column("rate")[0]) == pytest.approx(expected.rates.item())
    assert float(column("radiated_power")[0]) + float(column("lost_power")[0]) == pytest.approx(0.1)
    assert "power 0.1 W," in out and "Radiated power in W" in out
    Path("w.csv").write_text("role,x,y,z,power (mW)\nuser,0,0,2,100")
    assert read_problem("w.csv", coupling="copper").power.item() == pytest.approx(0.1)


def test_panels_from_a_yaml_file(solve):
    panels = "".join(
        f"  - {{name: discrete, width: 0.1, height: 0.1, center: [{x}, 0, 0]}}\n" for x in (-1, 1)
    )
    Path("a.yaml").write_text(f"name: panels\nfrequency: 3 GHz\npanels:\n{panels}")
    solve("site.csv --solver mrt --array a.yaml --constraint 'per_group:power=[1e-6,2e-6]' -o s.mat")
    solution = load_solution("s.mat")
    assert (len(solution.problem.links.array.panels), solution.problem.links.array.frequency) == (2, 3e9)
    assert_allclose(solution.constraint_usage()[0].share.amax(-1), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("h.npz --constraint per_group:power=1,labels=0,0,1,1", "--constraint takes NAME:key=value"),
        ("h.npz --constraint peak:power=1", "must be one of 'per_antenna'"),
        ("h.npz --constraint per_antenna", "takes power, but got none"),
        ("h.npz --constraint received_power:channels=h.npz,at_most=1", "name one, as in channels=h.npz:NAME"),
        ("h.npz --constraint received_power:channels=old.npz,at_most=1", "is the input file"),
        ("site.csv --constraint per_antenna:power=1", "PerAntenna needs antennas"),
        ("h.npz --outage 0.05", "outage needs an uncertainty"),
        ("h.npz --num-draws 10", "need --uncertainty"),
        ("h.npz --uncertainty channel_error --outage 5", "between 0 and 1"),
        ("h.npz --uncertainty channel_error --outage 0.01 --num-draws 50", "draws"),
        ("h.npz --uncertainty channel_error:user_variance=-1", "not negative"),
        ("h.npz --uncertainty position_error:users=1", "use ChannelError"),
        ("h.npz --user-antennas 3", "2 rows, which do not divide into --user-antennas 3"),
        ("h.npz --streams 2", "a user has only 1 antenna"),
        ("h.npz --axes drop,receive_antenna,antenna --user-antennas 1", "differs from the axis"),
        ("h.npz --user-array continuous:width=1,height=1", "--user-array does not apply"),
        ("h.npz --coupling copper", "resistance_matrix"),
        ("site.csv --user-antennas 2", "needs a user_array"),
        ("site.csv --coupling copper", "gives no power"),
        ("site.csv --coupling copper --power 10mA2", "mA2"),
        ("site.csv --coupling -1 --power 1", "positive"),
        ("site.csv --array ring", "must be one of 'continuous'"),
        ("site.csv --array fourier:width=1,height=1,frequency=3e9 --order 9", "--order does not apply"),
    ],
)
def test_a_mistake_is_one_line_and_loses_nothing(solve, arguments, message):
    Path("old.npz").write_bytes(b"old")
    error = solve(f"--output old.npz {arguments}", status=2)
    assert message in error
    assert (error.count("\n"), Path("old.npz").read_bytes()) == (1, b"old")
