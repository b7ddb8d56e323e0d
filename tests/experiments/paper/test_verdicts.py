import numpy as np
import pytest

from capatorch.experiments.paper.estimates import (
    Estimate,
    bootstrap,
    last_crossing,
    linearised_ratio,
    mean_of,
)
from capatorch.experiments.paper.verdicts import Verdict, judge_bound, judge_gain, judge_positive


def test_intervals_of_a_ratio_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    bottom = rng.gamma(9, size=(1000, 200))
    top = 1.5 * bottom + rng.normal(size=bottom.shape)
    estimates = [mean_of(row) for row in linearised_ratio(top, bottom)]
    assert np.mean([low < 1.5 < high for _, low, high in estimates]) == pytest.approx(0.95, abs=0.02)
    assert bootstrap(np.divide, top[0], bottom[0]) == pytest.approx(estimates[0], abs=2e-3)


@pytest.mark.parametrize(
    ("lead", "crossing"), [([-3, -1, 3], 2.25), ([1, -1, 1], 2.5), ([1, 1, 1], 1), ([1, 1, -1], np.inf)]
)
def test_a_crossing_is_where_the_lead_stays(lead, crossing):
    assert last_crossing(np.array([1, 2, 3]), np.array(lead)) == crossing


def test_a_printed_figure_outside_our_interval_differs_on_either_side():
    verdicts = [judge_gain(Estimate(110, 105, 115), printed) for printed in (104, 114, 116)]
    assert verdicts == [Verdict.DIFFERS, Verdict.HOLDS, Verdict.DIFFERS]


def test_a_bound_inside_the_interval_is_undecided():
    verdicts = [judge_bound(Estimate(2, 1, 3), bound) for bound in (4, 2.5, 0)]
    assert verdicts == [Verdict.HOLDS, Verdict.UNDECIDED, Verdict.FAILS]


@pytest.mark.parametrize(
    ("means", "verdict"),
    [
        ([1, 1], "HOLDS"),
        ([1, 1, 0.01], "IN_PART"),
        ([1, 0.01, 0.01], "UNDECIDED"),
        ([1, 1, 1, -1], "FAILS"),
        ([0.01], "UNDECIDED"),
        ([-1, 0], "FAILS"),
    ],
)
def test_a_direction_holds_only_if_every_interval_says_so(means, verdict):
    assert judge_positive(np.array(means)[:, None] + np.linspace(-1, 1, 50)) == Verdict[verdict]
