import csv
import re
import shutil

import numpy as np
import pytest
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
    solve(f"drops.csv --solver {name} --device {device} --output out/s.npz")
    assert_close(load_solution("out/s.npz").wssr, SOLVERS[name]()(read_problem("drops.csv")).wssr)


def test_options_reach_the_problem(solve):
    solve("positions.npz --array fourier --width .2 --height .3 --frequency 3e9 --order 9 --noise 2 -o s.mat")
    problem = load_solution("s.mat").problem
    assert problem.links.array.same_as(ct.FourierAperture(width=0.2, height=0.3, frequency=3e9))
    assert (problem.links.array.order, problem.noise.unique().item(), problem.power[0]) == (9, 2, 1e-4)
    solve("gram.npz --num-users 2 --weights 3,0.5 --precision single -o s.mat")
    problem = load_solution("s.mat").problem
    assert (problem.weights[0].tolist(), str(problem.dtype)) == ([3, 0.5], "torch.complex64")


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
    rows = list(csv.DictReader((folder / "rates.csv").read_text().splitlines()))
    assert (rows[0]["drop"], rows[0]["name"]) == ("'=1+1", "'@SUM(A1)")


@pytest.mark.parametrize("output", ["channels.npz", "./sub/../channels.npz", "symbolic.npz", "hard.npz"])
def test_the_input_is_never_overwritten(solve, folder, output):
    (folder / "symbolic.npz").symlink_to("channels.npz")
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
        ("positions.csv --frequency 28GHz", "plain number"),
        ("positions.csv --frequency 28", "read in Hz"),
        ("positions.csv --noise -90", "not in dB"),
        ("positions.csv --power nan", "finite"),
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


def test_help_names_every_option_of_read_problem(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["solve", "--help"])
    text = capsys.readouterr().out
    assert all(f"--{name.replace('_', '-')} " in text for name in read_problem.__kwdefaults__)
