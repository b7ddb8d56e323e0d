"""LightningCLI, set up for this library: from arguments and configs to a trainer, a module and data."""

import argparse
import functools
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from capatorch._utils.arguments import whole_number
from capatorch._utils.resources import data_folder, find_config
from capatorch.io.config import CONFIG_VERSION, check_version, read_yaml
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.nn.weights_file import read_weights
from capatorch.training.data import BeamformingData
from capatorch.training.module import BeamformingModule
from capatorch.training.progress import RunProgressBar

SHIPPED_NETWORKS = {"pretrained": "default.pt", "plain": "plain.pt"}


class ShortHelpParser(LightningArgumentParser):
    def format_help(self, *args: Any, **kwargs: Any) -> str:
        # Or the help would list every torch module as a candidate tweak, over 600 lines.
        return re.sub(r",\s+known\s+subclasses:[^)]*", "", super().format_help(*args, **kwargs))


class TrainingCLI(LightningCLI):
    """Builds `trainer`, `model` and `datamodule` for `command`, and runs nothing."""

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        self.command = command
        super().__init__(
            BeamformingModule,
            BeamformingData,
            args=list(arguments),
            run=False,
            parser_class=ShortHelpParser,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": f"capatorch {command}",
                "description": "Train or score an unrolled network. --config takes a file or a shipped name.",
                "exit_on_error": False,
            },
            trainer_defaults={
                # Apple's GPUs have no double precision.
                "accelerator": "cpu" if sys.platform == "darwin" else "auto",
                "default_root_dir": "runs",
                "enable_model_summary": False,
                "log_every_n_steps": 10,
                "num_sanity_val_steps": 0,
            },
        )

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--version", type=int, default=CONFIG_VERSION, help="The config format's version."
        )
        parser.add_argument("--name", type=str, default="run", help="The run's folder under runs/.")
        parser.add_argument(
            "--seed_everything", type=int, default=0, help="Seeds the first weights and the training drops."
        )
        parser.add_argument(
            "--network",
            type=str | None,
            help="The network to score or fine-tune: pretrained, plain, a saved network or a checkpoint.",
        )
        parser.add_argument("--ckpt_path", type=str | None, help="The checkpoint to resume or to score.")
        parser.add_class_arguments(UnrolledFPBCD, "solver")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("solver", "model.solver", apply_on="instantiate")
        parser.link_arguments("seed_everything", "data.seed")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        # Configs go through our own reader, which finds shipped ones and copes with any encoding.
        finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        finder.add_argument("-c", "--config", action="append", default=[])
        found, overrides = finder.parse_known_args(args)
        config = None
        for path in map(find_config, found.config):
            config = parser.parse_object({"name": path.stem} | read_yaml(path), config)
        for part in ("data.scenario", "data.evaluation_scenario"):
            # The parser would silently put a new scenario in the mixture's place.
            if (
                config
                and isinstance(config.get(part), list)
                and any(word.startswith(f"--{part}.") for word in overrides)
            ):
                raise ValueError(
                    f"{part} is a list, which --{part}.NAME cannot change: edit a copy of the config"
                )
        self.config = parser.parse_args(overrides, config)
        check_version({"version": self.config.version}, "the command line")
        whole_number("seed_everything", self.config.seed_everything, 0)
        # Kept out of the saved config, which would otherwise resume whenever it is used.
        self.checkpoint: str | None = self.config.ckpt_path
        self.config.ckpt_path = None
        self.source: str | None = self.checkpoint or self.config.network
        if self.command == "fit" and self.checkpoint and not found.config:
            raise ValueError("resuming needs the run's settings too: add --config with its config.yaml")

    def before_instantiate_classes(self) -> None:
        self._weights: Path | None = None
        source = self.source
        if source is None:
            if self.command != "fit":
                raise ValueError("name the network to score with --network: pretrained, plain or a file")
            return
        self._weights = (
            data_folder("checkpoints") / SHIPPED_NETWORKS[source]
            if source in SHIPPED_NETWORKS
            else Path(source)
        )
        if not self._weights.is_file():
            raise FileNotFoundError(f"no network {source!r}: give pretrained, plain or the path of a file")
        # The stored network decides the layers, and the saved config should say what really ran.
        stored, _ = read_weights(self._weights)
        if stored.get("tweaks") == "custom":
            if isinstance(self.config.solver.tweaks, str):
                raise ValueError(f"{source} has custom tweaks: name their class with --solver.tweaks")
            del stored["tweaks"]
        for name in stored.keys() & self.config.solver.keys():
            self.config.solver[name] = stored[name]

    def after_instantiate_classes(self) -> None:
        if self._weights is not None:
            solver = self.model.solver
            custom = solver.tweaks[0] if solver._config()["tweaks"] == "custom" else None
            solver.load_state_dict(UnrolledFPBCD.load(self._weights, tweaks=custom).state_dict())

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        given = settings.callbacks or []
        callbacks = given if isinstance(given, list) else [given]

        def lacks(kind: type) -> bool:
            return not any(isinstance(callback, kind) for callback in callbacks)

        if self.command == "fit" and settings.enable_checkpointing is not False and lacks(ModelCheckpoint):
            saver = functools.partial(ModelCheckpoint, enable_version_counter=False)
            callbacks.append(saver(filename="last", save_on_train_epoch_end=True))
            if settings.limit_val_batches != 0:
                callbacks.append(saver(filename="best", monitor="val/wssr", mode="max"))
        if settings.enable_progress_bar is not False and lacks(ProgressBar):
            callbacks.append(RunProgressBar())
        name = self.config.name if self.command == "fit" else f"{self.config.name}-{self.command}"
        logger = TensorBoardLogger(settings.default_root_dir or "runs", name, default_hp_metric=False)
        if settings.logger is False:
            # The run still gets a folder of its own, so that it overwrites no other.
            kwargs["default_root_dir"] = logger.log_dir
        elif settings.logger in (None, True):
            kwargs["logger"] = logger
        if settings.max_epochs is None and settings.max_steps == -1 and settings.max_time is None:
            kwargs["max_epochs"] = 10
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)
