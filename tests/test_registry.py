"""Solvers from names, files and class paths."""

import sys

import pytest
import torch

import capatorch as ct
from capatorch.nn.module_file import module_record, write_record
from capatorch.registry import build_solver

SOURCE = """
import torch

class Net(torch.nn.Module):
    def __init__(self, width=2, activation=None):
        super().__init__()
        self.layer, self.activation = torch.nn.Linear(width, width), activation

class Lazy(torch.nn.LazyLinear):
    def __init__(self):
        super().__init__(2)
"""


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_nets.py").write_text(SOURCE)
    yield
    sys.modules.pop("my_nets", None)


def test_modules_names_and_files():
    solver = ct.UnrolledFPBCD(3)
    solver.save("net.pt")
    assert build_solver(solver) is solver
    assert solver.training
    assert isinstance(build_solver("ZF"), ct.ZF)
    assert build_solver("net.pt").num_layers == 3
    assert build_solver({"class_path": "fpbcd", "init_args": {"max_iterations": 7}}).max_iterations == 7


def test_a_class_in_the_working_folder_is_built_frozen_and_leaves_no_trace():
    search_path, random_state = list(sys.path), torch.get_rng_state()
    arguments = {"width": 5, "activation": {"class_path": "torch.nn.ELU", "init_args": {"alpha": 2.0}}}
    solver = build_solver({"class_path": "my_nets.Net", "init_args": arguments})
    assert (solver.layer.in_features, solver.activation.alpha) == (5, 2.0)
    assert not solver.training
    assert not solver.layer.weight.requires_grad
    assert sys.path == search_path
    assert torch.equal(torch.get_rng_state(), random_state)
    assert build_solver("my_nets.Lazy").out_features == 2


def test_weights_come_from_our_file_or_a_state_dict():
    trained = build_solver({"class_path": "my_nets.Net", "init_args": {"width": 3}})
    trained.layer.weight.fill_(7)
    write_record("net.pt", module_record(trained, {"width": 3, "activation": {"class_path": "other.Code"}}))
    torch.save(trained.state_dict(), "state.pt")
    assert (build_solver("my_nets.Net", "net.pt").layer.weight == 7).sum() == 9
    spec = {"class_path": "my_nets.Net", "init_args": {"width": 3}, "weights": "state.pt"}
    assert (build_solver(spec).layer.weight == 7).sum() == 9
    with pytest.raises(ValueError, match=r"state\.pt does not fit this Net"):
        build_solver("my_nets.Net", "state.pt")


def test_a_file_imports_nothing():
    record = module_record(build_solver("my_nets.Net"), {})
    write_record("net.pt", record)
    del sys.modules["my_nets"]
    with pytest.raises(ValueError, match=r"weights of a my_nets\.Net"):
        build_solver("net.pt")
    assert "my_nets" not in sys.modules
    write_record("net.pt", record | {"init_args": {"activation": {"class_path": "torch.nn.ELU"}}})
    with pytest.raises(ValueError, match="not plain values"):
        build_solver("my_nets.Net", "net.pt")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("best", "must be one of mrt"),
        ("missing.pt", "must be one of mrt"),
        ("no_such_file.Net", "cannot import no_such_file.Net"),
        ("my_nets.Other", "has no class 'Other'"),
        ("pathlib.Path", "must be a torch module"),
        ({"class_path": "my_nets.Net", "width": 3}, "not by class_path, width"),
        ({"class_path": "my_nets.Net", "init_args": {"depth": 3}}, "depth"),
        ({"class_path": "plain", "init_args": {"num_layers": 3}}, "takes no init_args"),
        (3, "must be a module"),
    ],
)
def test_bad_specs_name_the_cause(spec, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build_solver(spec)
