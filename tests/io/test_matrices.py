"""Tables without a header."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from capatorch.io import read_problem
from tests.io.files import channels

UNIT = {"power": 1.0, "noise": 1.0}
H = [[1.5 + 2j, -0.25j, 3], [-1e-3 - 4e2j, 0, 0.5 + 1j]]
MATLAB = "1.5+2i,0-0.25i,3+0i\n-0.001-400i,0+0i,0.5+1i\n"
PLACES = [[1.5, 2, 20], [-3, 0, 15], [0.25, 1, 18]]


def read(folder, text, **options):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return read_problem(folder / "table.csv", **options)


WRITTEN = {
    **{f"writematrix with {mark!r}": MATLAB.replace(",", mark) for mark in (",", ";", "\t", " ", "|", ", ")},
    "decimal commas": "1,5+2i;0-0,25i;3+0i\n-0,001-400i;0+0i;0,5+1i",
    "typed": "1.5 + 2j, −.25J, 3\n-1e-3-4E+2*i, 0, 0.5+i,",
    "displayed": "H =\n\n  1.50 + 2.00i   0.00 - 0.25i   3.00 + 0.00i\n -0.001 -400i 0 0.5 + 1i".replace(
        " -4", " - 4"
    ),
    "older savetxt": "# channels\n (1.5+2j) (0+-0.25j) (3+0j)\n (-0.001+-400j) (0+0j) (0.5+1j)",
    "pandas": ",0,1,2\n0,(1.5+2j),-0.25j,(3+0j)\n1,(-0.001-400j),0j,(0.5+1j)",
    "titles": f"Site 3\n\na1,a2,a3\n{MATLAB},,\n",
}


@pytest.mark.parametrize("text", WRITTEN.values(), ids=WRITTEN)
def test_channels_as_programs_and_people_write_them(tmp_path, text):
    assert_array_equal(read(tmp_path, text, **UNIT).links.values, H)


@pytest.mark.parametrize("delimiter", " ,;\t")
def test_savetxt_is_read_to_the_last_bit(tmp_path, caplog, delimiter):
    values = channels(5, 8)
    for name, rows in (("all.txt", values), ("users.dat", values[:3].T), ("eves.txt", values[3:].T)):
        np.savetxt(tmp_path / name, rows, delimiter=delimiter)
    together = read_problem(tmp_path / "all.txt", num_users=3, **UNIT)
    assert "`axes=antenna,receiver`" in caplog.text
    options = {"eavesdroppers": tmp_path / "eves.txt", "axes": "antenna,receiver"}
    for problem in (together, read_problem(tmp_path / "users.dat", **options, **UNIT)):
        assert problem.num_users == 3
        assert_array_equal(problem.links.values, values)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.5,2,20\n-3,0,15\n0.25,1,18", {}),
        ("1,5 2 20\n-3 0 15\n0,25 1 18", {}),
        ("Site\n;1,5;2;20\n;-3;0;15\n;0,25;1;18", {}),
        ("1.5, -3, 0.25\n2, 0, 1\n20, 15, 18", {"axes": "xyz,receiver"}),
        ("# z x y\n20 1.5 2\n15 -3 0\n18 0.25 1", {}),
    ],
)
def test_positions_need_only_the_number_of_users(tmp_path, text, options):
    problem = read(tmp_path, text, num_users=2, **options)
    assert (problem.num_users, problem.links.positions.tolist()) == (2, PLACES)


def test_real_channels_are_read_when_asked_for(tmp_path):
    problem = read(tmp_path, "1,2,20\n-3,0,15", variables="channels=arr_0", num_users=1, **UNIT)
    assert_array_equal(problem.links.values, [[1, 2, 20], [-3, 0, 15]])


MISTAKES = [
    ("1,2,20\n-3,0,15", {}, "positions need three columns and `num_users=`"),
    ("1,1,2,20\n2,-3,0,15", {"num_users": 1}, "this table has 4 columns"),
    ("north,east,up\n1,2,20", {"num_users": 1}, "map yours"),
    ("0,1,2\n1.5,2,20", {"num_users": 1}, "line 1 seems to number the columns"),
    ("x,y,z\n1,2,20", {}, "role is missing.*`num_users=`"),
    ("x,y,z\n1,2,20", {"num_users": 2}, "a drop has only 1 rows"),
    ("role,x,y,z\nuser,1,2,20", {"num_users": 1}, "num_users=` does not apply"),
    ("1,1+2i,3i\n2,4+5i,6i", {}, "first column seems to number the rows"),
    ("1.0 +2.0j 3.0 -4.0j", {}, "real and imaginary in turn"),
    ("1.0e-03 *\n1+2i 3+4i", {}, r"line 1, column 2: '\*'"),
    ("1+2i,3+4i\n5+6i", {}, "line 2 has 1 cells, but line 1 has 2"),
    ("1+2i,,3+4i", {}, "line 1, column 2: the cell is empty"),
    ("1+2i,3+4x\n1+2i,3+4i", {}, "line 1, column 2: '3.4x'"),
    ("NaN+NaNi,NaN+NaNi\n1+2i,3i", {}, "line 1, column 1: 'NaN.NaNi' is not a finite number"),
    ("#DIV/0!,2,20\n-3,0,15", {"num_users": 1}, "line 1, column 1: '#DIV/0!'"),
    ("1,250+2i;3i", {}, "could be 1.250 or 1250"),
]


@pytest.mark.parametrize(("text", "options", "message"), MISTAKES, ids=[case[2] for case in MISTAKES])
def test_what_could_be_misread_is_refused(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **UNIT, **options)
