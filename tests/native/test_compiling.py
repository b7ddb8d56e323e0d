"""Which path a compiled solver takes, and that it stays an ordinary module."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

import capatorch as ct
from capatorch.native import policy
from capatorch.native.compiler import cache
from capatorch.solvers.compiling import compiled_if_worthwhile
from capatorch.solvers.kernels import settings_of
from tests.native.helpers import compiled, in_kernel
from tests.solvers.helpers import from_matrix, gaussian, shaken

PROBLEM = from_matrix(gaussian(5, 4, 6), 2)


class Matched(ct.Solver):
    def solve(self, problem):
        return torch.eye(4, 2).to(problem.gram).expand(len(problem), -1, -1)


class Silent(ct.AcceleratedFP):
    def solve(self, problem):
        return problem.gram.new_zeros(len(problem), 4, 2)


def network():
    return shaken(ct.UnrolledFPBCD(1, multiplier="closed_form", tweaks="network", width=4), 0.3).float()


@pytest.fixture
def traces(monkeypatch):
    """The options of each call that went through `torch.compile`, which itself is left out."""
    calls = []

    def compile_(function, *, backend=None, mode=None, dynamic=None, disable=False):
        return lambda *arguments: calls.append(mode) or function(*arguments)

    monkeypatch.setattr(torch, "compile", compile_)
    return calls


def test_importing_and_small_jobs_do_not_load_numba():
    script = (
        "import sys, capatorch as ct\n"
        "ct.stream_rates(ct.AcceleratedFP(), ct.Scenario(), 50, progress=False)\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@torch.no_grad()
def test_weights_and_settings_changed_later_take_effect():
    eager = network()
    solver = compiled(eager)
    changes = [
        lambda module: module.tweaks[0].decode.weight.mul_(2),
        lambda module: module.tweaks[0].encode.bias.data.add_(0.5),
        lambda module: module.load_state_dict(network().state_dict(), assign=True),
        lambda module: setattr(module, "power_steps", 3),
        lambda module: module.double().tweaks[0].decode.weight.neg_(),
    ]
    before = in_kernel(solver, PROBLEM).wssr
    for change in changes:
        change(eager), change(solver)
        after = in_kernel(solver, PROBLEM).wssr
        assert_close(after, eager(PROBLEM).wssr, rtol=1e-6, atol=0)
        assert not torch.allclose(after, before, rtol=1e-6)
        before = after


def test_copies_stay_compiled_and_have_weights_of_their_own():
    solver = network().requires_grad_(False)
    solver.compile(batch_size=1, backend=lambda graph, _: graph.forward)
    expected = in_kernel(solver, PROBLEM).wssr
    twins = copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))
    solver.tweaks[0].decode.weight.zero_()
    for twin in twins:
        assert torch.equal(in_kernel(twin, PROBLEM).wssr, expected)


def test_options_are_checked_and_disable_switches_off():
    solver = ct.AcceleratedFP()
    with pytest.raises(ValueError, match="batch_size"):
        solver.compile(batch_size=0)
    with pytest.warns(UserWarning, match="ignores fullgrahp"):
        solver.compile(fullgrahp=True)
    solver.compile(disable=True)
    with pytest.raises(AssertionError, match="fell back"):
        in_kernel(solver, PROBLEM)


def test_gradients_and_users_code_go_to_torch_compile(traces):
    solver = network()
    solver.compile(mode="trained")
    solver(PROBLEM).wssr.sum().backward()
    assert solver.tweaks[0].decode.weight.grad.abs().sum() > 0
    for mode, own in {"own": Matched(), "subclass": Silent()}.items():
        expected = own(PROBLEM).wssr
        own.compile(mode=mode)
        assert torch.equal(own(PROBLEM).wssr, expected)
    assert traces == ["trained", "own", "subclass"]


@pytest.mark.filterwarnings("error:compile")
def test_a_users_solver_really_is_traced():
    graphs, solver = [], Matched()
    solver.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    assert_close(solver(PROBLEM).wssr, Matched()(PROBLEM).wssr)
    assert graphs


def test_what_no_kernel_does_is_done_eagerly(traces):
    solver, hooked = compiled(ct.AcceleratedFP(max_iterations=3)), compiled(network().requires_grad_(False))
    eager = ct.AcceleratedFP(max_iterations=3)
    other_model = PROBLEM.replace(objective=ct.objectives.Custom(lambda rates, _: rates.sum(-1)))
    assert torch.equal(solver(other_model).wssr, eager(other_model).wssr)
    assert torch.equal(solver(PROBLEM, history=True).history, eager(PROBLEM, history=True).history)
    power = PROBLEM.power.clone().requires_grad_()
    assert torch.autograd.grad(solver(PROBLEM.replace(power=power)).wssr.sum(), power)[0].gt(0).all()
    assert compiled(network())(PROBLEM).wssr.requires_grad
    hooked.tweaks[0].register_forward_hook(lambda *_: torch.zeros(5, 2, 3))
    assert_close(hooked(PROBLEM).wssr, ct.UnrolledFPBCD(1, multiplier="closed_form")(PROBLEM).wssr)
    assert traces == []


def test_forward_mode_derivatives_are_not_lost():
    solver = network().requires_grad_(False)

    def slope(module):
        def wssr(power):
            return module(PROBLEM.replace(power=power, validate=False)).wssr

        return torch.func.jvp(wssr, (PROBLEM.power.clone(),), (torch.ones(5).double(),))[1]

    assert_close(slope(compiled(solver)), slope(solver))
    with forward_ad.dual_level():
        power = forward_ad.make_dual(PROBLEM.power.clone(), torch.ones(5).double())
        wssr = compiled(solver)(PROBLEM.replace(power=power, validate=False)).wssr
        tangent = forward_ad.unpack_dual(wssr).tangent
    assert_close(tangent, slope(solver))


def test_a_constant_problem_is_solved_inside_a_transform():
    solver, scales = compiled(network().requires_grad_(False)), torch.ones(2).double()

    def scaled(scale):
        return scale * solver(PROBLEM).wssr.sum()

    assert_close(torch.func.grad(scaled)(scales[0]), scaled(1.0))
    assert_close(torch.func.vmap(scaled)(scales), scales * scaled(1.0))


def test_a_failing_compiler_costs_a_warning_but_a_failing_solver_raises(monkeypatch):
    def broken(*_):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda function: broken)
    solver = compiled(Matched())
    with pytest.raises(ValueError, match="must have shape"):
        solver(from_matrix(gaussian(5, 3, 6), 2))
    with pytest.warns(UserWarning, match="runs eagerly: no C"):
        assert torch.equal(solver(PROBLEM).wssr, Matched()(PROBLEM).wssr)


def test_without_a_working_numba_it_says_so_and_runs_eagerly(monkeypatch):
    def broken(*_):
        raise policy.KernelError("no LLVM")

    monkeypatch.setattr("capatorch.native.compiler.launch.machine_code", broken)
    with pytest.warns(UserWarning, match="runs eagerly in torch: no LLVM"):
        assert torch.equal(compiled(ct.AcceleratedFP())(PROBLEM).wssr, ct.AcceleratedFP()(PROBLEM).wssr)


def test_a_numba_that_raises_anything_on_loading_costs_one_warning(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no such library')")
    script = (
        "import capatorch as ct\n"
        "from capatorch.solvers.compiling import compiled_if_worthwhile\n"
        "solver, problem = ct.UnrolledFPBCD.pretrained(), ct.Scenario().sample(2)\n"
        "assert compiled_if_worthwhile(solver, problem, 10**9) is solver\n"
        "solver.compile()\n"
        "assert solver(ct.Scenario().sample(200)).wssr.min() > 0"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("eagerly in torch: no such library") == 1


def test_ctrl_c_ends_a_kernel_that_would_run_for_hours(request):
    # A process that a script started in the background ignores the signal, and would never end.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    in_kernel(compiled(ct.AcceleratedFP()), PROBLEM)
    endless, threads = (
        compiled(ct.AcceleratedFP(max_iterations=10**12, tolerance=None)),
        threading.enumerate(),
    )
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        in_kernel(endless, PROBLEM)
    for thread in set(threading.enumerate()) - set(threads):
        thread.join(60)
        assert not thread.is_alive()


def test_a_subclass_never_gets_its_parents_kernel():
    class Idle(ct.AcceleratedFP):
        def _step(self):
            return lambda problem, point: point

    class Neutral(nn.Linear):
        def forward(self, inputs):
            return 0 * super().forward(inputs)

    altered = network().requires_grad_(False)
    altered.tweaks[0].decode.__class__ = Neutral
    assert settings_of(Idle(), PROBLEM) is None and settings_of(altered, PROBLEM) is None


@pytest.mark.parametrize(("ready", "least"), [(True, 10**5), (False, 10**7)])
def test_only_long_jobs_get_kernels_unasked_and_the_solver_is_left_alone(monkeypatch, ready, least):
    monkeypatch.setattr(cache, "is_ready", lambda *_: ready)
    solver, problem = network().requires_grad_(False), ct.FadingScenario().sample(2)
    assert compiled_if_worthwhile(solver, problem, least // 100) is solver
    twin = compiled_if_worthwhile(solver, problem, least)
    assert_close(in_kernel(twin, problem).wssr, solver(problem).wssr, rtol=1e-6, atol=0)
    assert solver._compiled is None and twin.tweaks is solver.tweaks
    own = nn.Identity()
    assert compiled_if_worthwhile(own, problem, least) is own
