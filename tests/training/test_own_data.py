"""A user's own scenarios, problems and data sets."""

import dataclasses

import numpy as np
import pytest
import torch
from torch.utils.data import Dataset, IterableDataset

import capatorch as ct
from tests.training.small_runs import small_data
from tests.training.test_data import fingerprints
from tests.training.test_mixture import draw

DROPS = ct.FadingScenario(num_users=2, num_eavesdroppers=1, num_antennas=3).sample(40)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Throttled(ct.FadingScenario):
    loss: float = 0.5

    def sample(self, *args, **kwargs):
        return super().sample(*args, **kwargs).replace(power=self.power * self.loss)


class Bare:
    """No base class, no annotations and no seed."""

    def __init__(self, users=2, power=1.0):
        self.users, self.power = users, power

    def sample(self, count):
        channels = (
            torch.randn(count, self.users, 3) + 1j * torch.from_numpy(np.random.randn(count, 1, 3)).float()
        )
        return ct.Problem.from_channels(channels, power=self.power, noise=1.0)


class Stored(Dataset):
    def __init__(self, count=40):
        self.count, self.reads = count, 0

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        self.reads += 1
        return DROPS[index]


@pytest.mark.parametrize(
    "scenario",
    [
        Throttled(power=8.0, loss=0.25),
        [Throttled(power=8.0, loss=0.25)] * 2,
        {"class_path": f"{__name__}.Throttled", "init_args": {"power": "8 W", "loss": 0.25}},
        {"class_path": f"{__name__}.Throttled", "power": {"choice": [4, 4]}, "weights": "random"},
    ],
)
def test_a_subclass_is_never_rebuilt_as_its_base(scenario):
    assert all((problem.power == 2).all() for problem in draw(scenario, 3, 2))


def test_a_scenario_without_a_seed_still_repeats_and_moves_no_generator():
    state = torch.get_rng_state(), np.random.get_state()[2]
    first, again = draw(Bare(), 2, 4), draw(f"{__name__}.Bare", 2, 4)
    assert first[0].dtype == torch.complex128
    assert torch.equal(first[1].gram, again[1].gram)
    assert not torch.equal(first[0].gram, first[1].gram)
    assert torch.equal(state[0], torch.get_rng_state()) and state[1] == np.random.get_state()[2]


def test_the_settings_of_a_users_class_can_be_random():
    settings = {"users": {"uniform": [1, 3]}, "power": {"uniform": [1, 2]}}
    problems = draw({"class_path": f"{__name__}.Bare", "init_args": settings}, 20)
    assert {problem.num_users for problem in problems} == {1, 2, 3}
    assert len({problem.power.item() for problem in problems}) == 20


@pytest.mark.parametrize(
    "drops", [DROPS, DROPS[torch.arange(40).view(4, 10)], Stored(), list(DROPS), f"{__name__}.Stored"]
)
def test_fixed_drops_are_split_without_overlap_or_loss(drops):
    data = small_data(scenario=drops)
    parts = [
        fingerprints(part)
        for part in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    ]
    assert list(map(len, parts)) == [32, 4, 4]
    np.testing.assert_array_equal(np.sort(np.concatenate(parts)), DROPS.gram[:, 0, 0].real.sort().values)


def test_a_data_set_is_read_only_as_needed():
    stored = Stored()
    next(iter(small_data(scenario=stored).train_dataloader()))
    assert stored.reads == 8


def test_drops_of_their_own_for_evaluation_leave_all_others_to_training():
    data = small_data(scenario=DROPS[:32], evaluation_scenario=DROPS[32:])
    assert sorted(fingerprints(data.train_dataloader())) == sorted(DROPS.gram[:32, 0, 0].real.tolist())
    held_out = fingerprints(data.val_dataloader(), data.test_dataloader())
    assert sorted(held_out) == sorted(DROPS.gram[32:, 0, 0].real.tolist())


class Endless(IterableDataset):
    def __iter__(self):
        return iter(DROPS)


class Single:
    def sample(self, count):
        return DROPS[0]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (Endless(), "needs __len__"),
        (torch.utils.data.TensorDataset(torch.zeros(20)), "must be a Problem, not tuple"),
        ([DROPS[0]] * 9 + [ct.FadingScenario().sample(1)[0]] * 9, "differ in num_users"),
        (Single(), r"Single.sample\(8\) must return a Problem of batch shape \[8\]"),
        (Bare, "an object with a method `sample`"),
        ({"class_path": f"{__name__}.Bare", "user": 3}, "has no setting 'user'"),
    ],
)
def test_a_mistake_is_named(scenario, message):
    with pytest.raises((TypeError, ValueError), match=message):
        list(small_data(scenario=scenario).train_dataloader())
