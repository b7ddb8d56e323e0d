import re
import shlex

import numpy as np
import pytest

from capatorch.cli import main
from tests.io.files import EXAMPLES, SAMPLES, cell, channels, write

H, G = channels(4, 8, 5), channels(2, 8, 5)
FOUND = "drops 5, users 4, eavesdroppers 2"


def inspect_and_try(path, capsys, *names):
    """The listing, and what its command prints with `names` in place of USERS and EAVESDROPPERS."""
    assert main(["inspect", str(path)]) == 0
    listing = capsys.readouterr().out
    command = re.search("^Try: capatorch (.*)", listing, re.MULTILINE)[1].replace("\\", "/")
    assert "--axes" not in command
    for place, name in zip(("USERS", "EAVESDROPPERS"), names, strict=False):
        assert place in command
        command = command.replace(place, name)
    assert main([*shlex.split(command), "--solver", "mrt"]) == 0
    return listing, "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("form", "variables", "names", "found"),
    [
        ("v7.3", {"data": {"H": H, "G": G, "sigma2": 0.1}, "i": 3}, ["data.H", "data.G"], FOUND),
        ("v5", {"h_eve": cell(G.T.mT), "h_bob": cell(H.T.mT), "x": np.ones(9)}, ["h_bob", "h_eve"], FOUND),
        ("v5", {"user_channels": H, "eve_channels": G, "gram": np.eye(2)}, [], FOUND),
        ("npz", {"arr_0": H.transpose(2, 0, 1)}, [], "drops 5, users 4, eavesdroppers 0"),
        ("v5", {"channels": H, "num_users": 3}, [], "drops 5, users 3, eavesdroppers 1"),
        ("v5", {"h": channels(1, 8, 3), "seed": 1}, [], "could also be --axes antenna,receiver"),
    ],
)
def test_the_suggested_command_guesses_nothing(tmp_path, capsys, form, variables, names, found):
    assert found in inspect_and_try(write(tmp_path, form, **variables), capsys, *names)[1]


@pytest.mark.parametrize("path", [EXAMPLES / "drops.csv", EXAMPLES / "gram.npz", SAMPLES / "solution_v1.mat"])
def test_a_file_in_our_own_terms_needs_no_options(capsys, path):
    assert "--" not in inspect_and_try(path, capsys)[0].splitlines()[-1]


def test_every_variable_is_listed_with_its_shape_and_type(tmp_path, capsys):
    variables = {f"v{n}": np.ones((n + 1, 2), "f4") for n in range(60)}
    assert main(["inspect", str(write(tmp_path, "npz", **variables, H=H.T, **{"\x1b[1m": "\x1b"}))]) == 0
    listing = capsys.readouterr().out
    assert all(re.search(rf"^v{n} +\[{n + 1}, 2\] float32", listing, re.MULTILINE) for n in range(60))
    assert "--axes drop,antenna,receiver (drops: 5, receivers: 4, antennas: 8)" in listing
    assert "--axes receiver,drop,antenna (drops: 8, receivers: 5, antennas: 4)" in listing
    assert "\x1b" not in listing


@pytest.mark.parametrize(
    ("name", "text", "status", "message"),
    [
        ("a.csv", "role,x,y,z,floor\nuser,1,2,20,3", 0, "--ignore floor"),
        ("a.csv", "kind,east,north,up\nuser,1,2,20", 2, "--variables x=east"),
        ("a.csv", "1,2,20\n3,4,25", 0, "If it holds positions pass --num-users"),
        ("a.csv", "1+2i,3i,4\n5,6-1i,7", 0, "--axes antenna,receiver"),
        ("a.mat", "# Created by Octave", 2, "a.mat: in Octave's text format"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, capsys, name, text, status, message):
    (tmp_path / name).write_text(text)
    assert main(["inspect", str(tmp_path / name)]) == status
    assert message in "".join(capsys.readouterr())
