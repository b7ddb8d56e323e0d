import pytest

from capatorch._utils.levels import parse_level


@pytest.mark.parametrize(
    ("text", "kind", "level"),
    [
        ("30 dBm", "channel_power", 1),
        ("−90dBm", "channel_noise", 1e-12),
        ("10 dB", "channel_power", 10),
        ("0 dBW", "channel_power", 1),
        ("100 mW", "channel_power", 0.1),
        ("5 µW", "channel_noise", 5e-6),
        ("100 mA2", "aperture_power", 1e-4),
        ("1e2 mA²", "aperture_power", 1e-4),
        (".5 A^2", "aperture_power", 0.5),
        ("5.6e-3 V²/m²", "aperture_noise", 5.6e-3),
        (" 28 ghz ", "frequency", 28e9),
        ("2.4e9", "frequency", 2.4e9),
        ("50cm", "length", 0.5),
        (3, "frequency", 3),
        (None, "length", None),
    ],
)
def test_levels(text, kind, level):
    assert parse_level("level", text, kind) == level


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("30 dBm", "aperture_power", "squared current"),
        ("10 dB", "aperture_noise", "squared field"),
        ("100 mA2", "channel_power", "with channels"),
        ("100 mA", "aperture_power", r"A\^2 or mA\^2"),
        ("1 MW", "channel_power", "megawatts or milliwatts"),
        ("2,4 GHz", "frequency", "decimal point"),
        ("10² W", "channel_power", "must be a number"),
        ("4000 dB", "channel_power", "too large"),
    ],
)
def test_a_unit_that_does_not_fit_says_why(text, kind, message):
    with pytest.raises(ValueError, match=f"^level .*{message}"):
        parse_level("level", text, kind)
