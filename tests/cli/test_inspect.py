import re
import shlex

import numpy as np
import pytest

from capatorch.cli import main
from tests.io.files import EXAMPLES, SAMPLES, cell, channels, positions, write

H, G = channels(4, 8, 5), channels(2, 8, 5)
FOUND = "drops 5, users 4, eavesdroppers 2"


def inspect_and_try(path, capsys):
    assert main(["inspect", str(path)]) == 0
    listing = capsys.readouterr().out
    command = shlex.split(re.search("^Try: capatorch (.*)", listing, re.MULTILINE)[1].replace("\\", "/"))
    assert main([*command, "--solver", "mrt"]) == 0
    out, err = capsys.readouterr()
    assert not err
    return listing, out


@pytest.mark.parametrize(
    ("form", "variables", "found"),
    [
        ("v7.3", {"data": {"H": H, "G": G, "sigma2": 0.1}, "i": 3}, FOUND),
        ("v5", {"h_eve": cell(G.T), "h_bob": cell(H.T), "result": np.ones(999)}, FOUND),
        ("npz", {"H_r": H.T.real, "H_i": H.T.imag, "He_r": G.T.real, "He_i": G.T.imag}, FOUND),
        ("npz", {"pos": positions(5, 4), "eve_pos": positions(5, 2, seed=1)}, FOUND),
        ("npz", {"user_channels": H, "eve_channels": G, "gram": np.eye(2)}, FOUND),
        ("npz", {"arr_0": H.transpose(2, 0, 1)}, "drops 5, users 4, eavesdroppers 0"),
        ("v5", {"channels": H, "num_users": 3}, "drops 5, users 3, eavesdroppers 1"),
    ],
)
def test_the_suggested_command_reads_the_file(tmp_path, capsys, form, variables, found):
    assert found in inspect_and_try(write(tmp_path, form, **variables), capsys)[1]


@pytest.mark.parametrize("path", [EXAMPLES / "drops.csv", EXAMPLES / "gram.npz", SAMPLES / "solution_v1.mat"])
def test_a_file_in_our_own_terms_needs_no_options(capsys, path):
    assert "--" not in inspect_and_try(path, capsys)[0].splitlines()[-1]


def test_every_variable_is_listed_with_its_shape_and_type(tmp_path, capsys):
    variables = {f"v{n}": np.ones((n + 1, 2), "f4") for n in range(60)}
    listing, _ = inspect_and_try(write(tmp_path, "npz", **variables, H=H.T, **{"\x1b[1m": "\x1b"}), capsys)
    assert all(re.search(rf"^v{n} +\[{n + 1}, 2\] float32", listing, re.MULTILINE) for n in range(60))
    assert "--axes drop,antenna,receiver (drops: 5, receivers: 4, antennas: 8)" in listing
    assert "--num-users" in listing
    assert "\x1b" not in listing


@pytest.mark.parametrize(
    ("name", "text", "status", "message"),
    [
        ("a.csv", "role,x,y,z,floor\nuser,1,2,20,3", 0, "--ignore floor"),
        ("a.csv", "kind,east,north,up\nuser,1,2,20", 2, "--variables x=east"),
        ("a.mat", "# Created by Octave", 2, "a.mat: in Octave's text format"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, capsys, name, text, status, message):
    (tmp_path / name).write_text(text)
    assert main(["inspect", str(tmp_path / name)]) == status
    assert message in "".join(capsys.readouterr())
