import json
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch._utils.resources import data_folder
from capatorch.nn.unrolled import SHIPPED
from tests.solvers.helpers import shaken

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def saved(tmp_path):
    shaken(ct.UnrolledFPBCD(2, multiplier="closed_form", tweaks="network", width=8)).save(tmp_path / "net.pt")
    return tmp_path / "net.pt"


@pytest.mark.parametrize("name", ["network_v1", "scalar_v1", "network_v2"])
def test_files_of_every_version_keep_their_meaning(name):
    stored = json.loads((SAMPLES / "expected.json").read_text())
    problem = ct.Problem.from_channels(
        *torch.view_as_complex(torch.tensor(stored["channels"], dtype=torch.float64)).split([3, 2]),
        power=5.0,
        noise=1.0,
        weights=[1, 2, 0.5],
    )
    assert ct.UnrolledFPBCD.load(SAMPLES / f"{name}.pt")(problem).rates.tolist() == pytest.approx(
        stored[name], rel=1e-8
    )


def test_round_trip_keeps_settings_and_precision_and_the_random_stream(tmp_path):
    solver = shaken(
        ct.UnrolledFPBCD(2, multiplier="closed_form", tweaks="network", power_steps=3, init="mrt")
    )
    solver.save(tmp_path / "net.pt")
    state = torch.get_rng_state()
    loaded = ct.UnrolledFPBCD.load(tmp_path / "net.pt")
    assert torch.equal(state, torch.get_rng_state()) and repr(loaded) == repr(solver)
    assert_close(loaded.state_dict(), solver.state_dict(), rtol=0, atol=0)


def test_shipped_checkpoints_are_small():
    assert all((data_folder("checkpoints") / f"{name}.pt").stat().st_size < 1e6 for name in SHIPPED)


@pytest.mark.parametrize("kept", [0, 10, -30])
def test_truncated_file(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated"):
        ct.UnrolledFPBCD.load(saved)


def test_a_flipped_bit_anywhere_is_harmless_or_named(saved):
    original, expected = saved.read_bytes(), ct.UnrolledFPBCD.load(saved).state_dict()
    for place in range(0, len(original), 13):
        saved.write_bytes(original[:place] + bytes([original[place] ^ 0x80]) + original[place + 1 :])
        try:
            assert_close(ct.UnrolledFPBCD.load(saved).state_dict(), expected)
        except ValueError as error:
            assert saved.name in str(error)


def test_changed_weight_bytes(saved):
    weight = ct.UnrolledFPBCD.load(saved).tweaks[0].decode.bias.numpy().tobytes()
    saved.write_bytes(saved.read_bytes().replace(weight, bytes(len(weight))))
    with pytest.raises(ValueError, match="checksum"):
        ct.UnrolledFPBCD.load(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade capatorch"),
        ({"format": "other"}, "not a capatorch checkpoint"),
        ({"format": "capatorch.Module", "class_path": "mine.Net"}, "weights of a mine.Net.*build_solver"),
        ({"state": {}}, "does not describe"),
        ({"config": None}, "damaged"),
        ({"config": Path("object")}, "unsafe"),
    ],
)
def test_foreign_or_newer_file(saved, change, message):
    torch.save(torch.load(saved, weights_only=True) | change, saved)
    with pytest.raises(ValueError, match=message):
        ct.UnrolledFPBCD.load(saved)


def test_non_finite_weights_never_replace_a_good_file(saved):
    solver, before = ct.UnrolledFPBCD.load(saved), saved.read_bytes()
    solver.tweaks[0].decode.bias.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        solver.save(saved)
    assert saved.read_bytes() == before
