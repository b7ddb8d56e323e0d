import csv
import io
import re
import shutil
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.cli import main
from capatorch.io import load_solution, read_problem
from capatorch.registry import SOLVERS
from tests.io.files import EXAMPLES, channels, write


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def solve(capsys):
    def run(arguments, status=0):
        code = main(["solve", *arguments.split()])
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run


def test_one_drop_prints_each_user_and_what_was_assumed(solve):
    out = solve("positions.csv --solver RZF --power 1e-4")
    expected = ct.RZF()(read_problem("positions.csv", power=1e-4))
    row = re.search(r"^3 Chloé(.*)$", out, re.MULTILINE)[1].split()
    figures = [1, expected.rates[2], expected.leakage[2], expected.secrecy_rates[2], 2.5e-5]
    np.testing.assert_allclose(np.array(row, float), figures, rtol=1e-3, atol=1e-4)
    assert f"WSSR {expected.wssr:.4f} bit/s/Hz" in out
    assert "the paper's --noise, --array, --width, --height, --frequency\n" in out


@pytest.mark.parametrize("name", ["channels.npz", "channels.mat", "gram.npz"])
def test_a_batch_prints_a_summary_that_is_the_same_from_each_form(solve, name):
    stored = np.load("channels.npz")
    problem = ct.Problem.from_channels(
        stored["user_channels"], stored["eavesdropper_channels"], power=1, noise=0.1
    )
    wssr = ct.ZF()(problem).wssr.numpy()
    out = solve(f"{name} --solver zf")
    assert (
        f"mean {wssr.mean():.4f}, min {wssr.min():.4f}, median {np.median(wssr):.4f}, max {wssr.max():.4f}"
        in out
    )
    assert "20 converged" in out
    assert "assumed" not in out


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver(solve, name, device):
    jams = name == "null_space_noise"
    solve(f"drops.csv --solver {name} --device {device} --output out/s.npz {'--artificial-noise' * jams}")
    expected = SOLVERS[name]()(read_problem("drops.csv", artificial_noise=jams))
    assert_close(load_solution("out/s.npz").wssr, expected.wssr)


def test_options_reach_the_problem(solve):
    solve("positions.npz --array fourier --width .2 --height .3 --frequency 3e9 --order 9 --noise 2 -o s.mat")
    problem = load_solution("s.mat").problem
    assert problem.links.array.same_as(ct.FourierAperture(width=0.2, height=0.3, frequency=3e9))
    assert (problem.links.array.order, problem.noise.unique().item(), problem.power[0]) == (9, 2, 1e-4)
    solve("gram.npz --num-users 2 --weights 3,0.5 --precision single -o s.mat")
    problem = load_solution("s.mat").problem
    assert (problem.weights[0].tolist(), str(problem.dtype)) == ([3, 0.5], "torch.complex64")


@pytest.mark.parametrize("noise", ["--noise -10dBm", "--noise -10 dBm", "--noise=-10dBm", "--noise 0.1 mW"])
def test_levels_as_people_type_them(solve, noise):
    assert "power 0.01, noise 0.0001," in solve(f"--power 10 dBm {noise} channels.npz --solver mrt")


def test_ground_coordinates_warn_until_the_array_is_placed(capsys, folder):
    (folder / "map.csv").write_text("role,x,y,z\nuser,-30,40,1.5\nuser,-60,-20,1.5\neve,-45,5,0")
    assert main(["solve", "map.csv", "--solver", "mrt"]) == 0
    assert re.search("warning.*normal", capsys.readouterr().err)
    placed = "--center -5,0,25 --normal -1,0,0 --up 0,0,1 --frequency 3GHz --power 100mA2 -o s.npz"
    assert main(["solve", "map.csv", "--solver", "mrt", *placed.split()]) == 0
    assert not capsys.readouterr().err
    place = {"center": [-5, 0, 25], "normal": [-1, 0, 0], "up": [0, 0, 1]}
    array = ct.ContinuousAperture(width=0.5, height=0.5, frequency=3e9, **place)
    assert load_solution("s.npz").problem.links.array.same_as(array)


def test_the_model_reaches_the_problem_and_the_table(solve):
    model = "--collusion 0,1 --no-cancels-interference --objective energy-efficiency --circuit-power 20dBm"
    out = solve(f"channels.npz --solver rzf {model} -o s.npz")
    objective = ct.objectives.EnergyEfficiency(circuit_power=0.1)
    problem = read_problem("channels.npz").replace(threat=ct.Threat([0, 1], False), objective=objective)
    expected = ct.RZF()(problem)
    assert_close(load_solution("s.npz").value, expected.value)
    assert "collusion 0,1, interference not cancelled, no artificial noise" in out
    assert f"Value of energy_efficiency: mean {expected.value.mean():.5g}," in out


def test_the_default_solver_sends_noise_where_it_helps(solve, folder):
    write(folder, "npz", user_channels=channels(1, 4), eavesdropper_channels=channels(4, 4, seed=1))
    for flag, name in (("--no-artificial-noise", "without.npz"), ("--artificial-noise", "with.npz")):
        out = solve(f"data.npz --power 15dB --noise 1 --collusion none {flag} -o {name}")
    jamming = load_solution("with.npz")
    assert jamming.wssr > load_solution("without.npz").wssr + 0.5
    assert f"Artificial noise power {jamming.artificial_noise_power:.5g}" in out


def test_floors_that_are_missed_show_as_infeasible(solve, folder):
    out = solve("positions.csv --solver rzf --objective min_power --floors 0,0,0,50 -o rates.csv")
    assert "objective min_power, floors 0 to 50\n" in out
    assert "(infeasible)" in out
    assert "Value of min_power -1e-05" in out
    row = next(csv.DictReader((folder / "rates.csv").read_text(encoding="utf-8").splitlines()))
    assert (row["status"], float(row["value"])) == ("infeasible", pytest.approx(-1e-5))


MINE = """
import torch
import capatorch as ct

class Jammer(torch.nn.Module):
    def __init__(self, streams):
        super().__init__()
        self.streams, self.gain = streams, torch.nn.Parameter(torch.zeros(()))

    def forward(self, problem):
        return ct.Solution.from_precoder(problem, self.gain * torch.eye(16, 4 + self.streams))

def spent(secrecy_rates, power):
    return power
"""


def test_a_users_module_weights_and_objective(solve, folder, monkeypatch):
    (folder / "own_solver.py").write_text(MINE)
    monkeypatch.setitem(sys.modules, "own_solver", None)
    del sys.modules["own_solver"]
    torch.save({"gain": torch.tensor(0.25)}, "gain.pt")
    own = "--solver own_solver.Jammer --solver-arg streams=2 --solver-weights gain.pt"
    out = solve(f"channels.npz {own} --artificial-noise --objective own_solver.spent -o rates.csv")
    assert "Artificial noise power: mean 0.125," in out
    row = next(csv.DictReader((folder / "rates.csv").read_text(encoding="utf-8").splitlines()))
    assert (float(row["artificial_noise_power"]), float(row["value"])) == (2 / 16, 6 / 16)


@pytest.mark.parametrize("output", ["s.npz", "s.mat", "s.csv"])
def test_a_file_in_pieces_gives_what_it_gives_whole(folder, monkeypatch, capsys, output):
    settings = {"power": np.arange(1.0, 13).reshape(3, 4), "noise": 1 + np.arange(5), "num_users": 2}
    write(folder, "v5", channels=channels(5, 8, 3, 4), weights=abs(channels(2, 3, 4)), **settings)
    found = []
    for size in (12, 5):
        monkeypatch.setattr("capatorch.cli.solve.PIECE_DROPS", size)
        assert main(["solve", "data.mat", "--solver", "zf", "-o", output]) == 0
        out, err = capsys.readouterr()
        assert ("0/12" in err) == (size == 5)
        if output == "s.csv":
            found.append((out, np.loadtxt(output, delimiter=",", skiprows=1, usecols=(0, 1, 3, 4, 5, 7))))
        else:
            found.append((out, load_solution(output).precoder()))
    assert found[0][0] == found[1][0]
    assert_close(found[0][1], found[1][1])


def test_a_bad_drop_in_a_later_piece_is_named_or_fails_alone(solve, folder, monkeypatch):
    values = channels(9, 2, 4)
    values[7, 1, 3] = np.nan
    write(folder, "npz", user_channels=values, power=1, noise=1)
    monkeypatch.setattr("capatorch.cli.solve.PIECE_DROPS", 5)
    assert re.search(
        r"data.npz: counting from drop 5: .*\[2, 1, 3\]", solve("data.npz --solver mrt -o s.npz", status=2)
    )
    assert not list(folder.glob("s.npz")) + list(folder.glob(".draft*"))
    assert "8 converged, 1 failed" in solve("data.npz --solver mrt --no-validate")


def test_a_doubt_about_the_axes_is_spelled_as_flags(folder, capsys):
    write(folder, "v5", user_channels=channels(1, 8, 3), power=1, noise=1)
    assert main(["solve", "data.mat", "--solver", "mrt"]) == 0
    assert re.fullmatch(r"capatorch solve: warning: .* --axes antenna,receiver .*\n", capsys.readouterr().err)


def test_each_message_gives_the_flag_that_settles_it(solve, folder):
    write(folder, "v7.3", H=channels(8, 4, 5), G=channels(8, 2, 5), sigma2=0.1, i=7)
    command = "data.mat --variables user_channels=H,eavesdropper_channels=G --variables noise=sigma2"
    for flag in ("--ignore i", "--axes antenna,receiver,drop", "--power"):
        assert flag in solve(command, status=2)
        command += f" {flag}"
    assert "drops 5, users 4, eavesdroppers 2" in solve(f"{command} 1")


def test_the_files_text_stays_text(solve, folder):
    (folder / "a.csv").write_text(
        "drop,role,x,y,z,name\n=1+1,user,1,2,20,@SUM(A1)\n=1+1,user,-3,2,20,\x1b[1mB"
    )
    assert "\x1b" not in solve("a.csv --output rates.csv")
    rows = list(csv.DictReader((folder / "rates.csv").read_text(encoding="utf-8").splitlines()))
    assert (rows[0]["drop"], rows[0]["name"]) == ("'=1+1", "'@SUM(A1)")


@pytest.mark.parametrize("output", ["channels.npz", "./sub/../channels.npz", "symbolic.npz", "hard.npz"])
def test_the_input_is_never_overwritten(solve, folder, output):
    if output == "symbolic.npz":
        try:
            (folder / output).symlink_to("channels.npz")
        except OSError:
            pytest.skip("Windows allows symbolic links only with a privilege")
    (folder / "hard.npz").hardlink_to("channels.npz")
    assert "is the input file" in solve(f"channels.npz --output {output}", status=2)
    assert (folder / "channels.npz").read_bytes() == (EXAMPLES / "channels.npz").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required: FILE"),
        ("missing.csv", "missing.csv: no such file"),
        ("positions.csv --solver best", "must be one of mrt"),
        ("positions.csv --solver gram.npz", "gram.npz"),
        ("positions.csv --pwoer 1", "--pwoer"),
        ("positions.csv --frequency 28GB", "give it in Hz"),
        ("positions.csv --power 30 dBm", "with positions the budget is a squared current"),
        ("channels.npz --power 10mA2", "with channels the budget is a power"),
        ("channels.npz --collusion some", "not all, none, or labels"),
        ("channels.npz --collusion 0,0,1", "3 labels for 2 eavesdroppers"),
        ("channels.npz --objective best", "must be one of 'sum_rate'"),
        ("channels.npz --objective min_power", "needs --floors"),
        ("channels.npz --objective min_power --floors -1", "not negative"),
        ("channels.npz --objective min_power --floors 1,2", "floors has shape"),
        ("channels.npz --circuit-power 1", "goes with --objective energy_efficiency"),
        ("channels.npz --objective nowhere.function", "cannot import"),
        ("channels.npz --solver torch.nn.Identity", "must return a Solution"),
        ("channels.npz --solver-arg iterations", "not a pair"),
        ("channels.npz --weights network.pt", "--solver-weights"),
        ("channels.npz --eavesdroppers old.npz", "is the input file"),
        ("positions.csv --frequency 28", "read in Hz"),
        ("positions.csv --noise -90", "not in dB"),
        ("positions.csv --power nan", "must be a number"),
        ("positions.csv --order 100000", "over the limit"),
        ("positions.csv --device abacus", "--device abacus"),
        ("positions.csv --variables x", "pairs"),
        ("channels.npz --width 1", "--width does not apply"),
        ("positions.csv --output rates.xlsx", "must be a .npz, .mat or .csv"),
        ("positions.csv --output gram.npz/s.npz", "not a folder"),
    ],
)
def test_a_mistake_is_one_line_and_loses_nothing(solve, folder, arguments, message):
    (folder / "old.npz").write_bytes(b"old")
    error = solve(f"--output old.npz {arguments}", status=2)
    assert message in error
    assert error.count("\n") == 1
    assert (folder / "old.npz").read_bytes() == b"old"


def test_a_warning_is_one_line(capsys):
    assert main(["solve", "positions.csv", "--power", "1e12", "--solver", "mrt"]) == 0
    out, err = capsys.readouterr()
    assert re.fullmatch(r"capatorch solve: warning: the SNR .*\n", err)
    assert "(imprecise)" in out


@pytest.mark.parametrize("command", ["solve a.csv --solver mrt", "inspect a.csv"])
def test_a_console_that_lacks_a_files_letters(folder, monkeypatch, command):
    (folder / "a.csv").write_text("role,x,y,z,name\nuser,1,2,20,Chloé 李", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(command.split()) == 0
    console.flush()
    assert "Chloé ".encode("cp1252") in console.buffer.getvalue()


def test_help_names_every_option_of_read_problem(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["solve", "--help"])
    text = capsys.readouterr().out
    assert text.isascii()
    # Two flags spell the threat, and --constraint is repeated.
    assert all(
        f"--{name.replace('_', '-')}" in text
        for name in read_problem.__kwdefaults__.keys() - {"threat", "constraints"}
    )
