"""The benchmark compares like with like. Nothing here is timed."""

import numpy as np
import pytest
import torch

import capatorch as ct
from benchmarks import constraints, convex, rivals
from benchmarks.__main__ import DOCS, main, with_tables
from benchmarks.calls import CallCounter
from benchmarks.sections import NOT_IN_DOCS, SECTIONS


def test_looped_solver_has_the_iterates_of_fpbcd():
    problem = ct.Scenario(power=1e-3).sample(3)
    ours = ct.FPBCD(init="mrt", max_iterations=5, tolerance=None)(problem, history=True).history[:, -1]
    looped = [rivals.looped_fpbcd(gram, 8, 5, None) for gram in rivals.unit_grams(problem)]
    np.testing.assert_allclose(looped, ours, rtol=1e-5)


def test_looped_quadrature_gives_the_gram_matrix():
    problem = ct.Scenario().sample(3)
    looped = rivals.looped_grams(problem.links.positions.numpy(), 14)
    np.testing.assert_allclose(looped, problem.gram, atol=1e-8 * np.abs(looped).max())


def test_lbfgs_finds_the_optimum_of_an_easy_problem():
    problem = ct.FadingScenario(num_users=3).sample(1)[0]
    assert rivals.lbfgs(problem) == pytest.approx(ct.MultiStart()(problem).wssr.item(), rel=1e-4)


def test_looped_wmmse_water_fills_for_one_user():
    channels = np.diag([4.0, 2.0]).astype(complex)[None]
    level = (1 + 1 / 16 + 1 / 4) / 2
    assert rivals.looped_wmmse(channels, tolerance=1e-12) == pytest.approx(np.log2(16 * 4 * level**2))


@pytest.mark.parametrize("floor", [0.0, 2.4])
def test_the_rivals_under_constraints_agree(floor):
    channels = 3 * torch.randn(1, 5, 8, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    target = torch.ones(8, dtype=torch.complex128)
    sensing = (target.numpy(), floor) if floor else None
    solve = convex.SuccessiveApproximation((5, 8), 4, True, False, False, 1 / 8, sensing)
    by_adam = constraints.adam(channels, target, floor, 0.03, torch.inf, 300).item()
    assert solve(channels[0].numpy()) == pytest.approx(by_adam, rel=0.02)


def test_calls_and_waits_are_counted():
    values = torch.arange(4.0)
    with CallCounter() as counter:
        doubled = values * 2
        assert doubled.shape == (4,) and doubled[doubled > 1].sum()
    assert (counter.calls, counter.waits) == (5, 2)


def test_the_page_has_a_place_for_each_table_and_keeps_its_prose():
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    shown = SECTIONS.keys() - set(NOT_IN_DOCS)
    emptied = with_tables(page, dict.fromkeys(shown, "nothing\n"))
    assert emptied.count("\nnothing\n") == len(shown) and "Times the looped solver" not in emptied
    assert [line for line in emptied.splitlines() if line.startswith("#")] == [
        line for line in page.splitlines() if line.startswith("#")
    ]


def test_quick_run_writes_every_table_and_the_plot(tmp_path):
    main(["--quick", "--output", str(tmp_path)])
    assert (tmp_path / "tables.md").read_text(encoding="utf-8").count("### ") == len(SECTIONS)
    assert (tmp_path / "quality-time.png").read_bytes().startswith(b"\x89PNG")
