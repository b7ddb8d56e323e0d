import pytest
import torch

import capatorch as ct
from capatorch.io import read_problem
from tests.io.files import EXAMPLES

CLEAN = "role,x,y,z,weight\nuser,-1.5,2,20,1\neavesdropper,0.25,1,18,\nuser,3,-4.75,25,0.5\n"
POSITIONS = [[-1.5, 2, 20], [3, -4.75, 25], [0.25, 1, 18]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, text, encoding="utf-8", **options):
    path = folder / "scene.csv"
    path.write_bytes(text.encode(encoding))
    return read_problem(path, **options)


def each_line(change):
    return "\n".join(change(line) for line in CLEAN.splitlines())


def test_it_is_the_problem_that_python_builds(tmp_path):
    array = ct.FourierAperture(width=0.3, height=0.2, frequency=3e9)
    expected = ct.Problem.from_positions(array, POSITIONS[:2], POSITIONS[2:], power=2, noise=3)
    problem = read(tmp_path, CLEAN, array="fourier", width=0.3, height=0.2, frequency=3e9, power=2, noise=3)
    assert problem.batch_shape == ()
    torch.testing.assert_close(problem.snr, expected.snr)
    torch.testing.assert_close(problem.gram, expected.gram)


def test_defaults_are_the_papers(tmp_path):
    problem = read(tmp_path, CLEAN)
    assert (problem.power.item(), problem.noise.tolist()) == (1e-5, [5.6e-3] * 3)
    assert problem.links.array.same_as(ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9))


VARIANTS = {
    "semicolons and decimal commas": GERMAN,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "title": 'Site A, "draft; x\n\n' + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "comments": "# " + CLEAN + "# moved, see plan\n",
    "upper case": CLEAN.upper(),
    "short roles": CLEAN.replace("eavesdropper", "Eve").replace("user", "Bob"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width": CLEAN.replace("25", "２５").replace("user", "ｕｓｅｒ"),
    "exponents": CLEAN.replace("20", "2.0E+01"),
    "trailing separator": each_line(lambda line: line + ","),
    "column order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "row numbers": ",role,x,y,z,weight\n0,user,-1.5,2,20,1\n1,eve,0.25,1,18,\n2,user,3,-4.75,25,0.5",
    "remarks": CLEAN.replace("weight", "weight,Notes").replace("0.5", "0.5,by the door"),
    "repeated header": CLEAN.replace("\neaves", "\nrole,x,y,z,weight\neaves"),
    "units": "Role,x (cm),Y [m],z_mm,Weight\nuser,-150,2,20000,1\neve,25,1,18000\nuser,300,-4.75,25000,0.5",
    "a row of units": "role,x,y,z,weight\n,cm,[m],(mm),-\nu,-150,2,2e4,1\ne,25,1,18e3\nu,300,-4.75,25e3,.5",
    "full-width brackets": CLEAN.replace("x,", "x（m）,"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "units twice": CLEAN.replace("x,y,z,weight", "x (m),y,z,weight\nunit,m,m,metres,"),
    "thousands": "role;x;y;z (mm);weight\nuser;-1,5;2;20.000,0;1\ne;0,25;1;18 000\nuser;3;-4,75;25000;0,5",
}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [pytest.param(text, "utf-8", id=name) for name, text in VARIANTS.items()]
    + [pytest.param(GERMAN, code, id=code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    problem = read(tmp_path, text, encoding)
    torch.testing.assert_close(problem.links.positions, torch.tensor(POSITIONS, dtype=torch.float64))
    assert problem.weights.tolist() == [1, 0.5]


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, "Gelände\n" + GERMAN, "cp1252").links.positions.tolist() == POSITIONS


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [("1,250", "comma", 1.25), ("1,250", "point", 1250), ("1.250", "point", 1.25), ("1.250", "comma", 1250)],
)
def test_an_ambiguous_number_needs_the_option(tmp_path, cell, decimal, value):
    text = f"role;x;y;z\nuser;0;0;{cell}\n"
    with pytest.raises(ValueError, match=r"line 2, column z: .* could be 1\.250 or 1250.*decimal=comma"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=decimal).links.positions[0, 2] == value


def test_other_cells_settle_an_ambiguous_number_only_as_a_decimal(tmp_path):
    assert read(tmp_path, "role;x;y;z\nuser;0,5;0;1,250").links.positions[0, 2] == 1.25
    assert read(tmp_path, "role,x,y,z\nuser,0,0,1.250").links.positions[0, 2] == 1.25
    for text in ("role;x;y;z\nuser;0,5;0;1.250", 'role,x,y,z\nuser,0.5,0,"1,250"'):
        with pytest.raises(ValueError, match="could be"):
            read(tmp_path, text)


def test_drops_keep_the_order_of_the_file_even_when_interleaved(tmp_path):
    rows = ["B,eve,0,0,11,4,", "a,user,0,0,12,1,30", "b,user,0,0,13,2,20", "a,eve,0,0,14,3,30"]
    problem = read(tmp_path, "\n".join(["drop,role,x,y,z,noise (V²/m²),power [mA^2]", *rows]))
    assert problem.links.positions[..., 2].tolist() == [[13, 11], [12, 14]]
    assert problem.noise.tolist() == [[2, 4], [1, 3]]
    assert problem.power.tolist() == pytest.approx([20e-6, 30e-6])


def test_an_option_replaces_its_column_unread(tmp_path):
    problem = read(tmp_path, "role,x,y,z,noise (dBm),weight\nuser,0,0,9,-90,?", noise=2, weights=[3])
    assert (problem.noise.tolist(), problem.weights.tolist()) == ([2], [3])


def test_columns_can_be_mapped_and_ignored(tmp_path):
    text = "Type,east,north,up (cm),floor,weight\nuser,1,2,2000,3,70"
    names = {"role": "type", "x": "east", "y": "north", "z": "up"}
    problem = read(tmp_path, text, variables=names, ignore=["floor", "weight"])
    assert (problem.links.positions.tolist(), problem.weights.tolist()) == ([[1, 2, 20]], [1])
    assert read(tmp_path, text, variables=names, ignore="*").weights.tolist() == [70]


MISTAKES = [
    (CLEAN.replace("weight", "wieght"), {}, "unknown column 'wieght'.*variables=weight=wieght"),
    (CLEAN.replace("weight", "noise_dBm"), {}, "unknown column 'noise_dBm'"),
    (CLEAN.replace("weight", "noise (dBm)"), {}, "column noise is in 'dBm'"),
    (CLEAN.replace("x,", "x (ft),"), {}, "column x is in 'ft'"),
    (CLEAN.replace("weight", "weight\n,m,m,ft"), {}, "column z is in 'ft'"),
    (CLEAN.replace("weight", "weight\n,m,m,m,kg"), {}, "column weight is in 'kg'"),
    (CLEAN.replace("z,weight", "z (m),weight\n,m,m,cm"), {}, "'m' by its header, but in 'cm'"),
    ("role x y z\n cm cm cm\nuser 1 2 2000", {}, "line 2, column role: 'cm'"),
    ("role,x,y,z\nuser,m,m,m\nuser,1,2,20", {}, "line 2, column x: 'm'"),
    (CLEAN, {"sheet": "A"}, "sheet=` does not apply"),
    (CLEAN.replace("weight", "X"), {}, "both give x"),
    (CLEAN.replace("weight", ""), {}, "unknown column 'column_5'"),
    ("role,x,y\nuser,1,2", {}, "column z is missing"),
    ("user,1,2,20", {}, "no header row"),
    ("", {}, "no header row"),
    ("role,x,y,z\n", {}, "no rows"),
    ("role,x,y,z\neve,1,2,20", {}, "no row has the role user"),
    ("role,x,y,z\nuser,1,5,2,5,20", {}, "line 2 has 6 cells.*decimal commas"),
    ("title\n\nrole,x,y,z\n\nusr,1,2,20", {}, "line 5, column role: 'usr'"),
    ('role,x,y,z,name\nuser,1,2,20,"Ana\nuser,1,3,20,Ben', {}, "check the quotes"),
    ("role,x,y,z\nuser,1,2", {}, "line 2, column z: the cell is empty"),
    *[
        (f"role,x,y,z\nuser,1,2,{z}", {}, "not a finite number")
        for z in ("nan", "1e999", "2_0", "20 m", "10²")
    ],
    ("role,x,y,z\nuser,0,0,0", {}, "must not lie on the aperture"),
    ("role,x,y,z,noise\nuser,1,2,20,-90", {}, "line 2, column noise.*not in dB"),
    ("role,x,y,z,weight\nuser,1,2,20,-1", {}, "line 2, column weight.*negative"),
    ("role,x,y,z,power\nuser,1,2,20,1\nuser,1,3,20,2", {}, "one budget"),
    ("drop,role,x,y,z\n,user,1,2,20\n,user,1,3,20", {}, "column drop: the cell is empty"),
    ("drop,role,x,y,z\n1,user,1,2,20\n2,user,1,3,20\n2,eve,1,4,20", {}, "drop '2' has 1 users and 1 eaves"),
    (CLEAN, {"frequency": 2.4}, "read in Hz"),
    (CLEAN, {"power": -10}, "not in dB"),
    (CLEAN, {"weights": [1]}, "each of the 2 users"),
    (CLEAN, {"axes": "receiver,xyz"}, "does not apply to a CSV"),
    (CLEAN, {"array": "discrete", "order": 8}, "order does not apply"),
    (CLEAN, {"decimal": "comma"}, "not a finite number with a decimal comma"),
    (CLEAN, {"variables": "hieght=z"}, "names 'hieght'"),
    (CLEAN, {"variables": "noise=sigma"}, "no single column is named 'sigma'"),
]


@pytest.mark.parametrize(("text", "options", "message"), MISTAKES, ids=[case[2] for case in MISTAKES])
def test_mistakes_name_their_cause(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


def test_a_binary_file_is_not_text(tmp_path):
    (tmp_path / "scene.csv").write_bytes((EXAMPLES / "gram.npz").read_bytes())
    with pytest.raises(ValueError, match=r"scene\.csv is not a text file"):
        read_problem(tmp_path / "scene.csv")
