from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct

SCENARIO = ct.Scenario(num_users=2, num_eavesdroppers=2, power=1e-3, num_scatterers=1)


def test_a_data_loader_takes_a_problem_apart_and_cat_restores_it():
    floors = torch.rand(7, 2, dtype=torch.float64)
    problem = SCENARIO.sample(7).replace(objective=ct.objectives.MinPower(floors), threat=ct.Threat("none"))
    batches = list(torch.utils.data.DataLoader(problem, batch_size=3, collate_fn=ct.Problem.stack))
    whole = ct.Problem.cat(batches)
    assert [len(batch) for batch in batches] == [3, 3, 1] and whole.threat == problem.threat
    assert_close(whole.objective.floors, floors)
    assert_close(ct.RZF()(whole).field([[0, 0, 9]]), ct.RZF()(problem).field([[0, 0, 9]]))
    assert ct.Problem.stack([problem, problem]).batch_shape == (2, 7)


@pytest.mark.parametrize(
    ("other", "named"),
    [
        (lambda: replace(SCENARIO, num_users=3).sample(2), "num_users: 2 and 3"),
        (lambda: replace(SCENARIO, width=0.4).sample(2), "array: .*0.5.*0.4"),
        (lambda: replace(SCENARIO, num_scatterers=2).sample(2), "scatterers: 1 and 2"),
        (lambda: ct.FadingScenario(num_users=2, num_eavesdroppers=2).sample(2), "positions and channels"),
        (lambda: SCENARIO.sample(2, dtype=torch.complex64), "dtype"),
        (lambda: SCENARIO.sample(3), r"batch shape: \[2\] and \[3\]"),
        (lambda: SCENARIO.sample(2).replace(threat=ct.Threat("none")), "threat"),
        (lambda: SCENARIO.sample(2).replace(objective=ct.objectives.MaxMin()), "objective: SumRate"),
    ],
)
def test_the_difference_is_named(other, named):
    with pytest.raises(ValueError, match=f"problems 0 and 1, which differ in .*{named}"):
        ct.Problem.stack([SCENARIO.sample(2), other()])


def test_nothing_to_join_is_named():
    with pytest.raises(ValueError, match="no problems"):
        ct.Problem.cat([])
    with pytest.raises(ValueError, match=r"use Problem\.stack"):
        ct.Problem.cat(list(SCENARIO.sample(2)))
