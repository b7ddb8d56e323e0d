import numpy as np
import pytest
import torch

import capatorch as ct
from tests.training.small_runs import small_data


def fingerprints(*loaders):
    return [
        value
        for batches in loaders
        for batch in batches
        for value in batch.problem.gram[:, 0, 0].real.tolist()
    ]


def test_no_drop_is_seen_twice_across_epochs_and_parts():
    data = small_data(num_validation_drops=37, num_test_drops=5)
    training = data.train_dataloader()
    seen = fingerprints(training, training, data.val_dataloader(), data.test_dataloader())
    assert len(set(seen)) == len(seen) == 2 * 4 * 8 + 37 + 5


def test_the_seed_moves_the_training_drops_only():
    first, again, other = small_data(), small_data(), small_data(seed=1)
    assert fingerprints(first.train_dataloader()) == fingerprints(again.train_dataloader())
    assert not set(fingerprints(first.train_dataloader())) & set(fingerprints(other.train_dataloader()))
    assert fingerprints(first.val_dataloader()) == fingerprints(other.val_dataloader())


def test_each_pass_visits_the_whole_pool_in_a_new_order():
    training = small_data(pool_size=6, batches_per_epoch=6).train_dataloader()
    first, second = fingerprints(training), fingerprints(training)
    assert first != second
    assert sorted(first) == sorted(second)
    assert len(set(first)) == 6 * 8


def test_evaluation_can_use_another_scenario_and_precision():
    data = small_data(evaluation_scenario={"num_users": 2}, dtype="complex64")
    (batch,) = data.val_dataloader()
    assert (batch.problem.num_users, batch.problem.dtype) == (2, torch.complex64)
    assert next(iter(data.train_dataloader())).problem.num_users == 4


def test_estimates_miss_the_truth_by_the_stated_errors():
    data = small_data(scenario={"num_users": 3}, user_error=0.1, eavesdropper_error=0.5, batch_size=200)
    batch = next(iter(data.train_dataloader()))
    error = batch.problem.links.positions - batch.truth.links.positions
    assert error[:, :3].std() == pytest.approx(0.1, rel=0.1)
    assert error[:, 3:].std() == pytest.approx(0.5, rel=0.1)


@pytest.fixture
def channel_file(tmp_path):
    channels = np.random.default_rng(0).normal(size=(50, 3, 4, 2)) @ [1, 1j]
    np.savez(tmp_path / "drops.npz", user_channels=channels[:, :2], eavesdropper_channels=channels[:, 2:])
    options = {"file": tmp_path / "drops.npz", "file_options": {"power": 10, "noise": 1}}
    return options, (np.abs(channels[:, 0]) ** 2).sum(-1)


def test_a_file_is_split_without_overlap_or_loss(channel_file):
    options, gains = channel_file
    data = small_data(**options, batches_per_epoch=5)
    parts = [
        fingerprints(batches)
        for batches in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    ]
    assert list(map(len, parts)) == [40, 5, 5]
    np.testing.assert_allclose(np.sort(np.concatenate(parts)), np.sort(gains))


def test_a_file_gets_new_errors_at_each_pass(channel_file):
    training = small_data(**channel_file[0], user_error=0.1, batches_per_epoch=5).train_dataloader()
    assert len(set(fingerprints(training, training))) == 80


def test_a_file_takes_levels_and_a_model_from_its_options_and_not_from_the_scenario(channel_file):
    file, options = channel_file[0]["file"], {"power": "30 dBm", "noise": "-10dBm", "objective": "max_min"}
    (batch,) = small_data(file=file, file_options=options).val_dataloader()
    assert (batch.problem.power[0], batch.problem.objective.name) == (1, "max_min")
    assert batch.problem.noise[0, 0].item() == pytest.approx(1e-4)
    with pytest.raises(ValueError, match="objective: give that in file_options"):
        small_data(**channel_file[0], scenario={"objective": "max_min"})


def test_an_empty_part_of_a_file_is_named(channel_file):
    data = small_data(**channel_file[0], split=(0, 0, 1))
    assert len(fingerprints(data.test_dataloader())) == 50
    with pytest.raises(ValueError, match=r"0 of the 50 drops .* for training"):
        data.train_dataloader()
    with pytest.raises(ValueError, match="sum to 1"):
        small_data(**channel_file[0], split=(80, 10, 10))


@pytest.mark.parametrize(
    "option",
    [
        {"batch_size": 0},
        {"pool_size": 0},
        {"user_error": -1},
        {"dtype": "float16"},
        {"file_options": {"a": 1}},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        small_data(**option)


@pytest.mark.filterwarnings("error")
def test_a_file_in_single_precision_is_judged_by_the_precision_of_the_run(tmp_path):
    channels = np.random.default_rng(0).normal(size=(20, 2, 4, 2)) @ [1, 1j]
    np.savez(tmp_path / "single.npz", user_channels=channels.astype(np.complex64))
    options = {"file": tmp_path / "single.npz", "file_options": {"power": 1e7, "noise": 1}}
    assert next(iter(small_data(**options).val_dataloader())).problem.dtype == torch.complex128
    with pytest.warns(ct.PrecisionWarning, match="Use complex128"):
        small_data(**options, dtype="complex64")
