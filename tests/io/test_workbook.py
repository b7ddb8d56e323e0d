import datetime
import zipfile

import openpyxl
import pytest

from capatorch.io import read_problem

HEADER, USER, EVE = ["Role", "X", "Y", "Z"], ["user", 1.234, 2, 20], ["eve", -3, 0.5, 25]


def read(folder, rows, other=None, **options):
    book = openpyxl.Workbook()
    for title, table in (("Notes", [["Measured in May"]]), ("Site", rows), ("Other", other or [])):
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    book.save(folder / "site.xlsx")
    return read_problem(folder / "site.xlsx", **options).links.positions.tolist()


VARIANTS = {
    "plain": [HEADER, USER, EVE],
    "title and gaps": [["Site A"], [], HEADER, [], USER, ["# moved"], EVE, [" "]],
    "from column C": [[None, None, *row] for row in (HEADER, USER, EVE)],
    "a row of units": [HEADER, [None, "m", "m", "cm"], [*USER[:3], 2000], [*EVE[:3], 2500]],
    "numbers as text": [HEADER, USER, ["eve", " −3", "0,5", "25"]],
}


@pytest.mark.parametrize("decimal", [None, "comma"])
@pytest.mark.parametrize("rows", VARIANTS.values(), ids=VARIANTS)
def test_workbooks_as_people_keep_them(tmp_path, rows, decimal):
    assert read(tmp_path, rows, decimal=decimal) == [USER[1:], EVE[1:]]


def test_formulas_give_their_saved_results(tmp_path):
    read(tmp_path, [HEADER, [*USER[:3], 777], EVE])
    # As Excel saves a formula that gives a number, and one that gives empty text.
    results = b"<f>4*5</f><v>20</v></c><c r='E2' t='str'><f>T(1)</f><v></v>"
    with zipfile.ZipFile(tmp_path / "site.xlsx") as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v>777</v>", results))
    assert read_problem(tmp_path / "new.xlsx").links.positions.tolist() == [USER[1:], EVE[1:]]


@pytest.mark.parametrize("flag", [b'fullCalcOnLoad="1"', b""])
def test_a_result_of_0_counts_only_if_the_workbook_was_calculated(tmp_path, flag):
    read(tmp_path, [HEADER, ["user", 777, 2, 20]])
    with zipfile.ZipFile(tmp_path / "site.xlsx") as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v>777</v>", b"<f>C2-2</f><v>0</v>")
            new.writestr(name, content.replace(b'fullCalcOnLoad="1"', flag))
    if flag:
        with pytest.raises(
            ValueError, match="row 2, column x: '=C2-2' is a formula that was never calculated"
        ):
            read_problem(tmp_path / "new.xlsx")
    else:
        assert read_problem(tmp_path / "new.xlsx").links.positions.tolist() == [[0, 2, 20]]


def read_roles(folder, **sheets):
    book = openpyxl.Workbook()
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    book.save(folder / "roles.xlsx")
    return read_problem(folder / "roles.xlsx", power=1, noise=1)


XYZ, PLACES = HEADER[1:], [USER[1:], [4, 5, 30]]
BY_ROLE = {
    "plain": ([XYZ, *PLACES], [XYZ, EVE[1:]]),
    "numbered": ([["UE", *XYZ], [1, *PLACES[0]], [2, *PLACES[1]]], [[None, *XYZ], [0, *EVE[1:]]]),
    "other columns": ([[*XYZ, "weight"], *([*row, 1] for row in PLACES)], [XYZ[::-1], EVE[:0:-1]]),
    "units": ([XYZ, ["m"] * 3, *PLACES], [XYZ, ["m"] * 3, EVE[1:]]),
    "no headers": (PLACES, [EVE[1:]]),
    "pandas without titles": ([[None, 0, 1, 2], [0, *PLACES[0]], [1, *PLACES[1]]], [EVE[1:]]),
}


@pytest.mark.parametrize(("users", "eavesdroppers"), BY_ROLE.values(), ids=BY_ROLE)
def test_a_sheet_for_each_role(tmp_path, users, eavesdroppers):
    problem = read_roles(tmp_path, Eves=eavesdroppers, Notes=[["Version", 2]], user_positions=users)
    assert (problem.num_users, problem.links.positions.tolist()) == (2, [*PLACES, EVE[1:]])


def test_channels_in_a_sheet_for_each_role(tmp_path):
    problem = read_roles(tmp_path, users=[["1+2i", 3]], eavesdroppers=[["4i", "5-6i"]])
    assert (problem.num_users, problem.links.values.tolist()) == (1, [[1 + 2j, 3], [4j, 5 - 6j]])


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"attackers": [XYZ, EVE[1:]]}, "name one sheet users and one eavesdroppers"),
        ({"eves": [EVE[1:]]}, "'eves' has no header"),
        ({"eves": [XYZ, ["cm"] * 3, EVE[1:]]}, "differ in the unit under 'X'"),
        ({"eves": [["x (cm)", "y", "z"], EVE[1:]]}, "both give x"),
        ({"eves": [XYZ, [1, 2, "far"]]}, "row 2 of the sheet 'eves', column z"),
    ],
)
def test_sheets_that_do_not_go_together(tmp_path, sheets, message):
    with pytest.raises(ValueError, match=message):
        read_roles(tmp_path, users=[XYZ, *PLACES], **sheets)


def test_two_sheets_of_positions_need_a_choice(tmp_path):
    with pytest.raises(ValueError, match="'Site', 'Other' all hold positions; pass `sheet=Site`"):
        read(tmp_path, [HEADER, USER, EVE], [HEADER, USER])
    assert read(tmp_path, [HEADER, USER, EVE], [HEADER, USER], sheet="other") == [USER[1:]]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([HEADER, ["user", datetime.date(2024, 5, 1), 2, 20]], {}, "row 2, column x: '2024-05-01"),
        ([HEADER, ["user", 1, 2, "#REF!"]], {}, "row 2, column z: '#REF!'"),
        ([HEADER, ["user", 1, 2, "1.250"]], {}, "could be 1.250 or 1250"),
        ([[*HEADER, "noise"], [*USER, "=1/100"]], {}, "column noise: '=1/100'"),
        ([USER], {}, "no header row"),
        ([HEADER, USER], {"sheet": "Sight"}, "there are 'Sheet', 'Notes', 'Site'"),
    ],
)
def test_mistakes_name_their_cell(tmp_path, rows, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, rows, **options)


def test_a_damaged_workbook(tmp_path):
    read(tmp_path, [HEADER, USER])
    data = (tmp_path / "site.xlsx").read_bytes()
    for damaged in (data[:2000], data[:500] + bytes(3000) + data[3500:], b"role,x,y,z"):
        (tmp_path / "site.xlsx").write_bytes(damaged)
        with pytest.raises(ValueError, match=r"site\.xlsx: damaged"):
            read_problem(tmp_path / "site.xlsx")
