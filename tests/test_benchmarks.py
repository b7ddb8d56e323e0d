"""The benchmark compares like with like. Nothing here is timed."""

import numpy as np
import pytest

import capatorch as ct
from benchmarks import rivals
from benchmarks.__main__ import main
from benchmarks.sections import SECTIONS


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


def test_quick_run_writes_every_table_and_the_plot(tmp_path):
    main(["--quick", "--output", str(tmp_path)])
    assert (tmp_path / "tables.md").read_text(encoding="utf-8").count("### ") == len(SECTIONS)
    assert (tmp_path / "quality-time.png").read_bytes().startswith(b"\x89PNG")
