import re
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch import Callback

import capatorch as ct
from capatorch._utils.resources import data_folder
from capatorch.cli import main
from capatorch.training import BeamformingData
from tests.training.small_runs import events, series, weights_of

SAMPLES = Path(__file__).parents[1] / "training" / "samples"
CONFIG = f"--config={SAMPLES / 'version1.yaml'}"
RUN = Path("runs/version1")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(version):
    return weights_of(ct.UnrolledFPBCD.load(RUN / f"version_{version}/network.pt"))


def reported_wssr(capsys):
    return float(re.search(r"^network +(\S+)", capsys.readouterr().out, re.MULTILINE)[1])


def mean_wssr(solver):
    settings = yaml.safe_load((SAMPLES / "version1_saved.yaml").read_text("utf-8"))["data"]
    (batch,) = BeamformingData(**settings).test_dataloader()
    return solver(batch.problem).wssr.mean().item()


def test_a_seed_repeats_a_run_and_so_does_its_saved_config(capsys):
    assert main(["fit", CONFIG, "--solver.tweaks", "network"]) == 0
    assert "--logdir runs" in capsys.readouterr().out
    saved = f"--config={RUN / 'version_0/config.yaml'}"
    assert main(["fit", saved]) == main(["fit", saved, "--seed_everything=4"]) == 0
    assert torch.equal(trained(0), trained(1))
    assert not torch.equal(trained(0), trained(2))
    assert torch.equal(trained(0), weights_of(ct.UnrolledFPBCD.load(RUN / "version_0/checkpoints/last.ckpt")))
    assert torch.load(RUN / "version_0/checkpoints/best.ckpt", weights_only=True)["global_step"] in (3, 6)


def test_runs_without_a_logger_keep_apart_and_dotted_settings_apply():
    arguments = ["fit", "--config=fading", "--data.scenario.num_users=2", "--trainer.logger=false"]
    arguments += ["--trainer.max_steps=1", "--trainer.enable_checkpointing=false"]
    assert main(arguments) == main(arguments) == 0
    scenario = yaml.safe_load(Path("runs/fading/version_1/config.yaml").read_text("utf-8"))["data"][
        "scenario"
    ]
    assert (scenario["kind"], scenario["num_users"]) == ("fading", 2)


def test_a_tilde_is_the_home_folder(monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path("home").absolute()))
    assert main(["fit", CONFIG, "--trainer.default_root_dir=~/runs"]) == 0
    run = "~/runs/version1/version_0"
    assert main(["validate", f"--config={run}/config.yaml", f"--ckpt_path={run}/checkpoints/last.ckpt"]) == 0
    assert [path.name for path in Path().iterdir()] == ["home"]


def test_help_explains_the_options(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    assert "--data.pool_size" in text and "Conv2d" not in text


class PressControlC(Callback):
    armed = False

    def on_train_batch_start(self, trainer, *_):
        if self.armed and trainer.global_step == 4:
            raise KeyboardInterrupt


def test_the_command_printed_at_an_interrupt_resumes_to_the_same_weights(capsys, monkeypatch):
    assert main(["fit", CONFIG]) == 0
    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(PressControlC, "armed", True)
        assert main(["fit", CONFIG, f"--trainer.callbacks={__name__}.PressControlC"]) == 130
    signal.signal(signal.SIGINT, handler)
    command = re.search("Resume with: capatorch (.*)", capsys.readouterr().err)[1]
    assert main(shlex.split(command.replace("\\", "/"))) == 0
    assert torch.equal(trained(2), trained(0))
    assert yaml.safe_load((RUN / "version_2/config.yaml").read_text("utf-8"))["ckpt_path"] is None


def test_version_1_files_still_load_and_resume():
    checkpoint = SAMPLES / "version1.ckpt"
    stored = torch.load(checkpoint, weights_only=True)["state_dict"]
    start = weights_of(ct.UnrolledFPBCD.load(checkpoint))
    assert torch.equal(start, torch.cat([value.flatten() for value in stored.values()]))
    saved = f"--config={SAMPLES / 'version1_saved.yaml'}"
    assert main(["fit", saved, f"--ckpt_path={checkpoint}", "--trainer.max_epochs=3"]) == 0
    last = torch.load(RUN / "version_0/checkpoints/last.ckpt", weights_only=True)
    assert last["global_step"] == last["optimizer_states"][0]["state"][0]["step"] == 9
    assert 0 < (trained(0) - start).norm() < start.norm() / 2


@pytest.mark.parametrize("source", ["checkpoint", "small file", "pretrained"])
def test_any_network_is_scored_whatever_the_config_builds(capsys, source):
    checkpoint = SAMPLES / "version1.ckpt"
    solver = ct.UnrolledFPBCD.pretrained() if source == "pretrained" else ct.UnrolledFPBCD.load(checkpoint)
    solver.save("small.pt")
    option = {"checkpoint": f"--ckpt_path={checkpoint}", "small file": "--network=small.pt"}
    assert main(["test", CONFIG, "--solver.num_layers=7", option.get(source, "--network=pretrained")]) == 0
    assert reported_wssr(capsys) == pytest.approx(mean_wssr(solver), abs=1e-3)


def test_fine_tuning_starts_from_the_pretrained_weights():
    assert main(["fit", CONFIG, "--network=pretrained", "--model.learning_rate=1e-4"]) == 0
    assert 0 < (trained(0) - weights_of(ct.UnrolledFPBCD.pretrained())).abs().max() < 1e-3


def test_a_tweak_of_ones_own_comes_from_the_working_folder(capsys):
    Path("local_tweaks.py").write_text(
        "from tests.training.small_runs import OwnTweak\nclass Mine(OwnTweak): ..."
    )
    Path("mine.yaml").write_text(
        "solver: {tweaks: {class_path: local_tweaks.Mine, init_args: {dropout: 0.1}}}"
    )
    assert main(["fit", CONFIG, "--config=mine.yaml"]) == 0
    network = "runs/mine/version_0/network.pt"
    assert main(["test", CONFIG, f"--network={network}"]) == 2
    assert "--solver.tweaks" in capsys.readouterr().err
    assert main(["test", "--config=runs/mine/version_0/config.yaml", f"--network={network}"]) == 0
    from local_tweaks import Mine

    solver = ct.UnrolledFPBCD.load(network, tweaks=Mine())
    assert weights_of(solver).any()
    assert reported_wssr(capsys) == pytest.approx(mean_wssr(solver), abs=1e-3)


def test_training_and_testing_on_a_channel_file(capsys):
    channels = np.random.default_rng(0).normal(size=(30, 3, 4, 2)) @ [1, 1j]
    np.savez("drops.npz", user_channels=channels[:, :2], eavesdropper_channels=channels[:, 2:])
    file = ["--data.file=drops.npz", "--data.file_options.power=1e1", "--data.file_options.noise=1"]
    assert main(["fit", CONFIG, *file]) == 0
    network = RUN / "version_0/network.pt"
    assert main(["test", CONFIG, *file, f"--network={network}", "--data.split=[0,0,1]"]) == 0
    problem = ct.Problem.from_channels(channels[:, :2], channels[:, 2:], power=10, noise=1)
    assert reported_wssr(capsys) == pytest.approx(
        ct.UnrolledFPBCD.load(network)(problem).wssr.mean().item(), abs=1e-3
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_gives_the_same_run(encoding):
    Path("version1.yaml").write_text((SAMPLES / "version1.yaml").read_text("utf-8"), encoding, newline="\r\n")
    assert main(["fit", CONFIG]) == main(["fit", "-c", "version1.yaml"]) == 0
    assert torch.equal(trained(0), trained(1))


@pytest.mark.parametrize("name", sorted(path.stem for path in data_folder("configs").glob("*.yaml")))
def test_every_shipped_config_is_found_by_name_and_trains(name):
    assert yaml.safe_load((data_folder("configs") / f"{name}.yaml").read_text("utf-8"))["version"] == 1
    small = ["--trainer.max_steps=2", "--trainer.limit_val_batches=0", "--data.batch_size=2"]
    assert main(["fit", "--config", name, *small]) == 0
    assert series(events(f"runs/{name}/version_0"), "train/skipped_steps") == [0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit --config missing", "the shipped ones are"),
        ("fit --config newer.yaml", "upgrade capatorch"),
        ("fit --config broken.yaml", "broken.yaml, line"),
        ("fit --config typo.yaml", "batchsize"),
        ("fit --config", "--config"),
        ("fit --data.batch_size many", "batch_size"),
        ("fit --data.batch_size 0", "batch_size must be at least 1"),
        ("fit --data.scenario.users 3", "no setting 'users'"),
        ("fit --config mixture --data.scenario.num_users 3", "is a list"),
        ("fit --data.file missing.npz", "missing.npz"),
        ("fit --model.reference best", "'best'"),
        ("fit --solver.tweaks huge", "huge"),
        ("fit --trainer.max_epochs -5", "max_epochs"),
        ("fit --seed_everything -1", "seed"),
        ("fit --trainer.default_root_dir memory://runs", "is the URL"),
        ("fit --ckpt_path run.ckpt", "--config"),
        ("fit --config quick --ckpt_path small.pt", "--network"),
        ("fit --config quick --ckpt_path cut.ckpt", "truncated"),
        ("test --network foreign.pt", "not a capatorch checkpoint"),
        ("test --network missing.pt", "missing.pt"),
        ("validate", "--network"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(capsys, arguments, cause):
    Path("newer.yaml").write_text("version: 2\nnovelty: 1")
    Path("broken.yaml").write_text("data: [1")
    Path("typo.yaml").write_text("data: {batchsize: 3}")
    shutil.copy(SAMPLES / "version1.ckpt", "run.ckpt")
    Path("cut.ckpt").write_bytes(Path("run.ckpt").read_bytes()[:2000])
    ct.UnrolledFPBCD(1).save("small.pt")
    torch.save({"state_dict": {}}, "foreign.pt")
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    print(line)
    assert cause in line
    assert not Path("runs").exists()
