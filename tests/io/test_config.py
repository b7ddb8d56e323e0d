import pytest

from capatorch.io.config import check_version, read_yaml
from capatorch.io.limits import MAX_CONFIG_BYTES


def read(folder, text, encoding="utf-8"):
    path = folder / "config.yaml"
    path.write_bytes(text.encode(encoding))
    return read_yaml(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_windows_line_ends(tmp_path, encoding):
    assert read(tmp_path, "name: café\r\npower: 1e-4\r\n", encoding) == {"name": "café", "power": 1e-4}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 1e-4),
        ("2.4e9", 2.4e9),
        ("-1E+3", -1000.0),
        (".5", 0.5),
        ("010", 10),
        ("10_000", 10000),
        ("'1e-4'", "1e-4"),
        ("1:30", "1:30"),
        ("2024-01-02", "2024-01-02"),
        ("1e5_run", "1e5_run"),
        ("true", True),
        ("null", None),
    ],
)
def test_values(tmp_path, text, value):
    found = read(tmp_path, f"a: {text}")["a"]
    assert (found, type(found)) == (value, type(value))


def test_a_merge_may_override(tmp_path):
    assert read(tmp_path, "a: &base {x: 1, y: 2}\nb: {<<: *base, x: 3}")["b"] == {"x": 3, "y": 2}


def test_an_empty_file_has_no_settings(tmp_path):
    assert read(tmp_path, "# nothing yet\n") == {}


NESTED_ALIASES = "a0: &a0 [0]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\n  b: 2", "line 3: the key 'b' appears twice"),
        ("a: 1\nb: [1, 2", "line 2"),
        ("a:\n\tb: 1", "line 2"),
        ("a: 1\nb:\u00a02", r"line 2: it has a no-break space \(U\+00A0\)"),
        ("a:\n\u00a0\u00a0b: 2", "line 2: it has a no-break space"),
        ("a:\n  - 1\n  -\u202f2", "line 3: it has a narrow no-break space"),
        ("a: 1\u00a0# one", "line 1: it has a no-break space"),
        ("a: [1,\u00a02]", "line 1: it has a no-break space"),
        ("- 1\n- 2", "key: value"),
        ("a: !!python/name:math.pi", "constructor"),
        ("a: &a [*a]", "contains itself"),
        ("a: \x07", "unacceptable character"),
        ("version: 2", "upgrade capatorch"),
        ("version: true", "whole number"),
        pytest.param(NESTED_ALIASES, "aliases expand", id="aliases"),
        pytest.param("#" * (MAX_CONFIG_BYTES + 1), "over the limit", id="large"),
    ],
)
def test_mistakes_are_one_line_that_names_the_file(tmp_path, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path, text)
    assert "config.yaml" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="line 2: not UTF-8"):
        read(tmp_path, "a: 1\nb: café\n", "cp1252")


def test_the_version_is_optional_and_removed(tmp_path):
    assert read(tmp_path, "version: 1\na: 2") == check_version({"a": 2}, "a config") == {"a": 2}


def test_a_no_break_space_may_stand_inside_a_value_or_after_it(tmp_path):
    text = "a: 30\u00a0dBm\nb: 2\u00a0\nc: 'x:\u00a0y'  # z:\u00a0"
    assert read(tmp_path, text) == {"a": "30\u00a0dBm", "b": 2, "c": "x:\u00a0y"}
