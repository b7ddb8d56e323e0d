"""Our own parsers on damaged and random input: the right answer or one line, and never a crash."""

import random
import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from capatorch._utils.levels import UNITS, parse_level
from capatorch.io.formats import open_archive, read_sheets
from capatorch.io.formats.columns import read_columns
from capatorch.io.options import Options
from capatorch.io.variables import all_members
from tests.io.files import cell, channels, struct_array

ROUNDS = 600
H = channels(2, 2, 3)
TREE = {
    "plain": H.astype(np.complex64),
    "cell": cell(H),
    "runs": struct_array(H=H, name=["a", "bc"]),
    "sparse": scipy.sparse.csc_array(np.eye(2, 3) * 1j),
    "mask": scipy.sparse.csc_array(np.eye(2) > 0),
}


def load_all(path):
    with open_archive(path) as archive:
        variables = all_members(archive.variables).items()
        return {
            name: variable.load() for name, variable in variables if variable.dtype and variable.size < 1e5
        }


@pytest.mark.parametrize("compress", [False, True])
def test_mat5_elements(tmp_path, compress):
    draw, path, refused = random.Random(compress), tmp_path / "a.mat", 0
    scipy.io.savemat(path, {"s": TREE})
    start, variable = path.read_bytes()[:128], path.read_bytes()[128:]
    for _ in range(ROUNDS):
        words = np.frombuffer(variable, "<u4").copy()
        for _ in range(draw.randint(1, 3)):
            odd = [draw.randrange(20), draw.randrange(300), draw.getrandbits(32), 2**31 - 1, 0x40005, 0x806]
            words[draw.randrange(len(words))] = draw.choice(odd)
        data = words.tobytes()[: draw.choice([None, None, None, draw.randrange(len(variable))])]
        packed = zlib.compress(data)
        path.write_bytes(start + (struct.pack("<II", 15, len(packed)) + packed if compress else data))
        try:
            load_all(path)
        except ValueError as error:
            assert "\n" not in str(error)
            refused += 1
    assert ROUNDS / 2 < refused < ROUNDS


@pytest.mark.parametrize("name", ["plain", "cell"])
def test_a_flipped_bit_in_compressed_data_never_changes_a_number(tmp_path, name):
    draw, path = random.Random(0), tmp_path / "a.mat"
    scipy.io.savemat(path, {name: TREE[name]}, do_compression=True)
    data, expected = path.read_bytes(), load_all(path)[name]
    for _ in range(ROUNDS // 3):
        damaged = bytearray(data)
        damaged[draw.randrange(128, len(data))] ^= 1 << draw.randrange(8)
        path.write_bytes(damaged)
        with suppress(ValueError):
            assert all(np.array_equal(values, expected) for values in load_all(path).values())


def read_table(path, text):
    path.write_bytes(text.encode())
    return read_columns(read_sheets(path, Options())[0], Options()).numbers("positions")


def test_a_table_in_any_dialect_gives_its_numbers(tmp_path):
    draw = random.Random(0)
    for _ in range(ROUNDS // 3):
        points = [[round(draw.uniform(-99, 99), draw.choice([0, 1, 2, 4])) for _ in "xyz"] for _ in range(3)]
        points[0][0] = 0.5  # One cell shows the decimal mark.
        unit, scale = draw.choice([("m", 1), ("cm", 0.01), ("km", 1000)])
        headers = [
            [["role", *(f"{axis} ({unit})" for axis in "xyz")]],
            [["role", *"XYZ"], ["-", *[unit] * 3]],
        ]
        mark, delimiter, order = draw.choice(".,"), draw.choice(",;\t|"), draw.sample(range(4), 4)
        rows = draw.choice(headers) + [["user", *(str(x).replace(".", mark) for x in row)] for row in points]
        quote = '"' * (mark == delimiter or draw.random() < 0.3)
        lines = [delimiter.join(f"{quote}{row[column]}{quote}" for column in order) for row in rows]
        text = draw.choice(["", "\ufeff", "Site 3\n\n"]) + draw.choice(["\n", "\r\n", "\n\n"]).join(lines)
        np.testing.assert_allclose(
            read_table(tmp_path / "a.csv", text), np.array(points) * scale, err_msg=text
        )


def test_a_mangled_table_gives_finite_numbers_or_one_line(tmp_path):
    draw, read = random.Random(0), 0
    pieces = [*',;"\n\t .-+e#()[]0²\0\r٣', "", "", "nan", "role", "x", "km", "1e999", "\ufeff"]
    for _ in range(ROUNDS):
        text = "drop,role,x,y (m),z,power\n,,cm,m,m,mA2\n1,user,1.5,2,20,10\n1,eve,-3,1e1,25,\n"
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice(pieces) + text[at + draw.choice([0, 1, 1, 6]) :]
        try:
            assert np.isfinite(read_table(tmp_path / "a.csv", text)).all()
            read += 1
        except ValueError as error:
            assert "\n" not in str(error), text
    assert 0 < read < ROUNDS / 2


def test_random_levels_give_a_finite_number_or_name_the_setting():
    draw, read = random.Random(0), 0
    pieces = [*"0123456789", *"-+.,eE ^/²−µ٣\n", "dB", "m", "W", "A2", "GHz", "9999", "inf", "nan"]
    for _ in range(10 * ROUNDS):
        text = "".join(draw.choices(pieces, k=draw.randint(0, 6)))
        try:
            assert np.isfinite(level := parse_level("level", text, draw.choice(list(UNITS))))
        except ValueError as error:
            assert str(error).startswith("level ") and "\n" not in str(error)
        else:
            read += 1
            with suppress(ValueError):
                assert level == float(text)
    assert read > ROUNDS / 2
