"""LightningCLI, set up for this library: from arguments and configs to a trainer, a module and data."""

import argparse
import functools
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch import nn

from capatorch._utils.arguments import whole_number
from capatorch._utils.atomic import atomic_path
from capatorch._utils.class_paths import instantiate
from capatorch._utils.resources import find_config
from capatorch.io.config import CONFIG_VERSION, check_version, read_yaml
from capatorch.nn.module_file import read_module
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.nn.weights_file import read_weights
from capatorch.registry import NETWORKS, SOLVERS, load_state, solver_class
from capatorch.training.checkpoints import local_path
from capatorch.training.data import BeamformingData
from capatorch.training.module import BeamformingModule
from capatorch.training.network import settings_of
from capatorch.training.open_settings import OPEN, OpenSettings
from capatorch.training.progress import RunProgressBar

DESCRIPTION = (
    "Train or score a network. --config takes a file or a shipped name. The network is an UnrolledFPBCD, or "
    "your own module with --solver my_file.MyNetwork; --solver.NAME then gives its arguments."
)
SHIPPED = ", ".join(NETWORKS)


class ShortHelpParser(LightningArgumentParser):
    def format_help(self, *args: Any, **kwargs: Any) -> str:
        # Or the help would list every torch module as a candidate tweak, over 600 lines.
        return re.sub(r",\s+known\s+subclasses:[^)]*", "", super().format_help(*args, **kwargs))


class SaveConfigInUtf8(SaveConfigCallback):
    """jsonargparse would write in the locale's encoding, which another machine cannot know."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Every rank must ask for the folder, because rank 0 broadcasts it.
        path = Path(trainer.log_dir or ".", self.config_filename)
        if self.already_saved:
            return
        if trainer.strategy.broadcast(path.exists()):
            raise FileExistsError(f"{path} belongs to an earlier run: give the logger another folder")
        if trainer.is_global_zero:
            with atomic_path(path) as draft:
                draft.write_text(self.parser.dump(self.config, skip_none=False), encoding="utf-8")
        self.already_saved = True


class TrainingCLI(LightningCLI):
    """Builds `trainer`, `model` and `datamodule` for `command`, and runs nothing."""

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        self.command = command
        # Configs go through our own reader, which finds shipped ones and copes with any encoding.
        finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        finder.add_argument("-c", "--config", action="append", default=[])
        found, overrides = finder.parse_known_args(arguments)
        paths = [find_config(os.path.expanduser(name)) for name in found.config]
        configs = [{"name": path.stem} | read_yaml(path) for path in paths]
        self._has_config = bool(configs)
        self._open = OpenSettings(configs, overrides)
        super().__init__(
            BeamformingModule,
            BeamformingData,
            args=self._open.words,
            run=False,
            save_config_callback=SaveConfigInUtf8,
            parser_class=ShortHelpParser,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": f"capatorch {command}",
                "description": DESCRIPTION,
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
            help=f"The network to score or fine-tune: {SHIPPED}, a saved network or a checkpoint.",
        )
        parser.add_argument("--ckpt_path", type=str | None, help="The checkpoint to resume or to score.")
        if self._open.solver is None:
            parser.add_class_arguments(UnrolledFPBCD, "solver", instantiate=False)
        else:
            parser.add_argument("--solver", type=dict, help="Your module's class_path and init_args.")

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in self.trainer_defaults.items()})
        for section, kind, supplied in (
            ("model", BeamformingModule, "solver"),
            ("data", BeamformingData, "seed"),
        ):
            names = [name.partition(".")[2] for name in OPEN if name.startswith(section)]
            parser.add_class_arguments(
                kind, section, skip={supplied, *names}, instantiate=False, sub_configs=True
            )
        for name, (kinds, default, text) in OPEN.items():
            parser.add_argument(f"--{name}", type=kinds, default=default, help=text)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        own = {} if self._open.solver is None else {"solver": self._open.solver}
        config = None
        for part in filter(None, [*self._open.configs, self._open.values | own]):
            config = parser.parse_object(part, config)
        self.config = parser.parse_args(args, config)
        check_version({"version": self.config.version}, "the command line")
        whole_number("seed_everything", self.config.seed_everything, 0)
        # Kept out of the saved config, which would otherwise resume whenever it is used.
        self.checkpoint = _local_file("ckpt_path", self.config.ckpt_path)
        self.config.ckpt_path = None
        network = self.config.network or own.get("solver", {}).get("weights")
        self.source = self.checkpoint or _local_file("network", network)
        if self.command == "fit" and self.checkpoint and not self._has_config:
            raise ValueError("resuming needs the run's settings too: add --config with its config.yaml")

    def instantiate_classes(self) -> None:
        source = self.source
        if source is not None and source not in NETWORKS and not Path(source).is_file():
            raise FileNotFoundError(f"no network {source!r}: give {SHIPPED} or the path of a file")
        self.config_init = self.parser.instantiate_classes(self.config)
        solver, init_args = self._unrolled_network() if self._open.solver is None else self._own_network()
        if source is None and self.command != "fit" and list(solver.parameters()):
            raise ValueError(f"name the network to score with --network: {SHIPPED} or a file")
        self.datamodule = BeamformingData(**self.config_init.data, seed=self.config.seed_everything)
        self.model = BeamformingModule(solver, **self.config_init.model)
        self.model._init_args = init_args
        self.trainer = self.instantiate_trainer()

    def _unrolled_network(self) -> tuple[nn.Module, None]:
        """A stored network decides the layers, whatever the config says."""
        source, settings = self.source, self.config_init.solver
        if source is None:
            return UnrolledFPBCD(**settings), None
        custom = None
        if source not in NETWORKS:
            if owner := read_module(source).class_path:
                raise ValueError(
                    f"{source} holds the weights of a {owner}: name that class with --solver, "
                    "or give the run's config.yaml as --config"
                )
            if read_weights(source)[0].get("tweaks") == "custom":
                custom = settings.get("tweaks")
                if not isinstance(custom, nn.Module):
                    raise ValueError(f"{source} has custom tweaks: name their class with --solver.tweaks")
        solver = SOLVERS[source]() if source in NETWORKS else UnrolledFPBCD.load(source, tweaks=custom)
        # The saved config should say what really ran.
        stored = {name: value for name, value in settings_of(solver).items() if value != "custom"}
        if self._open.solver is None:
            for name in stored.keys() & self.config.solver.keys():
                self.config.solver[name] = stored[name]
        else:
            self.config.solver = stored
        return solver, None

    def _own_network(self) -> tuple[nn.Module, dict[str, Any] | None]:
        source, path = self.source, self.config.solver["class_path"]
        if source in NETWORKS:
            if self._open.solver_by_flag:
                raise ValueError(f"--network {source} is an UnrolledFPBCD, so leave out --solver {path}")
            return self._unrolled_network()
        stored = None if source is None else read_module(source)
        init_args = (stored.init_args if stored else {}) | self.config.solver["init_args"]
        self.config.solver["init_args"] = init_args
        solver = instantiate(solver_class(path), init_args)
        if stored is not None and source is not None:
            load_state(solver, stored.state, source)
        return solver, init_args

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
                callbacks.append(saver(filename="best", monitor="val/objective", mode="max"))
        if settings.enable_progress_bar is not False and lacks(ProgressBar):
            callbacks.append(RunProgressBar())
        name = self.config.name if self.command == "fit" else f"{self.config.name}-{self.command}"
        root = local_path("trainer.default_root_dir", settings.default_root_dir or "runs")
        logger = TensorBoardLogger(root, name, default_hp_metric=False)
        if settings.logger is False:
            # The run still gets a folder of its own, so that it overwrites no other.
            kwargs["default_root_dir"] = logger.log_dir
        elif settings.logger in (None, True):
            kwargs["logger"] = logger
        if settings.max_epochs is None and settings.max_steps == -1 and settings.max_time is None:
            kwargs["max_epochs"] = 10
        trainer = super().instantiate_trainer(callbacks=callbacks, **kwargs)
        for each in trainer.loggers:
            local_path("the logger's save_dir", each.save_dir or ".")
            if isinstance(each, TensorBoardLogger | CSVLogger):
                # A logger numbers its folder when first asked, and spawned processes must get that number.
                _ = each.version
        return trainer


def _local_file(name: str, path: str | None) -> str | None:
    return str(local_path(name, path)) if path else None
