import io

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from matplotlib.image import imread
from tensorboard.plugins.hparams import metadata

import capatorch as ct
from tests.training.small_runs import events, series, small_data, small_module, small_trainer

CHARTS = {"wssr_by_layer", "wssr_by_power", "share_per_drop"}


def test_tensorboard_gets_numbers_tweaks_figures_and_hyperparameters(tmp_path):
    logger = TensorBoardLogger(tmp_path, default_hp_metric=False)
    module = small_module(baselines=["rzf"], figure_interval=5, learning_rate=0.02)
    data = small_data(scenario={"num_users": 2, "num_eavesdroppers": 1, "power": 1e-3})
    small_trainer(logger=logger, max_epochs=3).fit(module, data)
    log = events(logger.log_dir)

    for tag in ("loss", "wssr", "gradient_norm", "learning_rate"):
        assert [event.step for event in log.Scalars(f"train/{tag}")] == list(range(1, 13))
    assert {"val/share", "val_wssr_of/rzf", "val_wssr_by_layer/2"} <= set(log.Tags()["scalars"])
    assert {"val/share_per_drop", "val_tweaks/layer_2_power"} <= set(log.Tags()["histograms"])
    assert set(log.Tags()["images"]) == {
        f"val_figures/{name}" for name in (*CHARTS, "currents", "received_power")
    }
    for tag in log.Tags()["images"]:
        images = log.Images(tag)
        assert len(images) == 2, "before training and after it"
        assert images[-1].step == log.Scalars("val/wssr")[-1].step
        assert imread(io.BytesIO(images[-1].encoded_image_string)).std() > 0.05
    start = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(start).hparams
    assert (settings["learning_rate"].number_value, settings["batch_size"].number_value) == (0.02, 8)


@pytest.mark.filterwarnings("error:.*could not be drawn")
def test_logged_tweaks_are_the_networks_and_channels_get_no_pictures(tmp_path):
    logger, module = TensorBoardLogger(tmp_path), small_module(figure_interval=1, baselines={"$5_$6": "mrt"})
    module.solver.tweaks[1].offset.data = torch.tensor([0.25, -0.5, 1.0])
    small_trainer(logger=logger).validate(module, small_data(user_error=0.1), verbose=False)
    log = events(logger.log_dir)
    means = [
        series(log, f"val_tweaks/layer_2_{name}_mean")[0] for name in ("interference", "leakage", "power")
    ]
    assert means == pytest.approx([0.25, -0.5, 1.0])
    assert set(log.Tags()["images"]) == {f"val_figures/{name}" for name in CHARTS}


def test_other_loggers_get_the_numbers(tmp_path):
    small_trainer(logger=CSVLogger(tmp_path, "", "")).fit(small_module(figure_interval=1), small_data())
    header = (tmp_path / "metrics.csv").read_text().splitlines()[0].split(",")
    assert {"train/loss", "val/share"} <= set(header)
    assert "learning_rate" in (tmp_path / "hparams.yaml").read_text()


def test_a_network_equal_to_its_reference_gets_its_histograms(tmp_path):
    logger, data = TensorBoardLogger(tmp_path), small_data(scenario={"num_users": 1, "num_eavesdroppers": 0})
    (metrics,) = small_trainer(logger=logger).validate(small_module(), data, verbose=False)
    assert metrics["val/share"] == pytest.approx(1)
    assert events(logger.log_dir).Histograms("val/share_per_drop")[0].histogram_value.num == 8


def test_no_picture_or_histogram_ends_a_run(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no ink")

    monkeypatch.setattr("capatorch.training.figures._new", fail)
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_histogram", fail)
    logger = TensorBoardLogger(tmp_path)
    with pytest.warns(UserWarning, match="could not be drawn: RuntimeError: no ink"):
        small_trainer(logger=logger).validate(small_module(figure_interval=1), small_data(), verbose=False)
    assert events(logger.log_dir).Tags()["images"] == ["val_figures/wssr_by_power"]


@pytest.mark.parametrize("sanity_steps", [0, 1])
def test_curves_start_at_the_untrained_network_and_each_solver_is_a_run(tmp_path, sanity_steps):
    logger, module = TensorBoardLogger(tmp_path), small_module(baselines={"../plain one": "mrt"})
    data = small_data(evaluation_batch_size=4)
    untrained, mrt = (
        torch.cat([solver(batch.problem).wssr for batch in data.val_dataloader()]).mean().item()
        for solver in (module.solver, ct.MRT())
    )
    small_trainer(logger=logger, num_sanity_val_steps=sanity_steps).fit(module, data)
    log = events(logger.log_dir)
    for tag in log.Tags()["scalars"]:
        if tag.startswith("val"):
            assert [event.step for event in log.Scalars(tag)] == [0, 4, 8], tag
    assert series(log, "val/wssr")[0] == pytest.approx(untrained)
    assert series(events(f"{logger.log_dir}/baselines/_plain_one"), "val/wssr") == pytest.approx([mrt] * 3)


def test_a_test_logs_each_number_once(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    small_trainer(logger=logger).test(small_module(), small_data(num_test_drops=4), verbose=False)
    assert len(series(events(logger.log_dir), "test/wssr")) == 1
