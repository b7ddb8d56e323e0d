"""The LightningDataModule."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import Dataset

from capatorch._utils.arguments import one_of, positive_number, whole_number
from capatorch._utils.class_paths import import_class, init_args_of, instantiate
from capatorch.problem import Problem
from capatorch.training.batch import Batch
from capatorch.training.fixed_drops import FixedDrops, check_split, holds_drops, read_drops
from capatorch.training.mixture import Mixture, with_class_path
from capatorch.training.stream import BatchStream, FixedBatches, shuffled_slot
from capatorch.uncertainty import draw_estimate

TRAINING, VALIDATION, TEST = range(3)
MODEL_SETTINGS = (
    "collusion",
    "cancels_interference",
    "artificial_noise",
    "objective",
    "uncertainty",
    "outage",
    "constraints",
)


class BeamformingData(LightningDataModule):
    """Drops for training, validation and testing: drawn from scenarios, or your own.

    A batch depends only on the seed, its number and the process's rank.

    Args:
        scenario: any object with `sample(num_drops, seed=...)`, the settings of one, or a list of these
            to mix; each training step then gets fresh drops. Or fixed drops to split: a `Problem`, or a
            torch `Dataset` of them. By default the paper's scenario.
        evaluation_scenario: the same for validation and testing, if they are to differ from training.
        file: a file of drops that `read_problem` reads, to use in place of scenarios.
        file_options: keyword arguments for `read_problem`, such as power and noise.
        split: the shares of fixed drops for training, validation and testing.
        batch_size: drops in a batch, for each process.
        batches_per_epoch: training batches between two validations.
        pool_size: draw only this many training batches in each process, and reuse them and their targets.
        num_validation_drops: drawn once.
        num_test_drops: drawn once.
        evaluation_batch_size: validation and test drops that share one draw of a scenario's settings.
        user_error: solvers see users with this error, as in `draw_estimate`, and are scored on the truth.
        eavesdropper_error: the same for eavesdroppers.
        dtype: the problems' precision.
        seed: picks the training drops.
        evaluation_seed: picks the validation and test drops, and splits fixed ones.

    Examples:
        >>> from capatorch.training import BeamformingData
        >>> data = BeamformingData(ct.FadingScenario().sample(100), batch_size=16)
        >>> [len(batch.problem) for batch in data.val_dataloader()]
        [10]
    """

    def __init__(
        self,
        scenario: Any = None,
        *,
        evaluation_scenario: Any = None,
        file: str | os.PathLike | None = None,
        file_options: dict[str, Any] | None = None,
        split: tuple[float, float, float] = (0.8, 0.1, 0.1),
        batch_size: int = 64,
        batches_per_epoch: int = 100,
        pool_size: int | None = None,
        num_validation_drops: int = 256,
        num_test_drops: int = 1024,
        evaluation_batch_size: int = 32,
        user_error: float = 0.0,
        eavesdropper_error: float = 0.0,
        dtype: Literal["complex64", "complex128"] = "complex128",
        seed: int = 0,
        evaluation_seed: int = 0,
    ) -> None:
        super().__init__()
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._batches_per_epoch = whole_number("batches_per_epoch", batches_per_epoch, 1)
        self._pool_size = None if pool_size is None else whole_number("pool_size", pool_size, 1)
        self._num_drops = {
            VALIDATION: whole_number("num_validation_drops", num_validation_drops, 1),
            TEST: whole_number("num_test_drops", num_test_drops, 1),
        }
        self._evaluation_batch_size = whole_number("evaluation_batch_size", evaluation_batch_size, 1)
        self._errors = {
            "user_error": positive_number("user_error", user_error, allow_zero=True),
            "eavesdropper_error": positive_number("eavesdropper_error", eavesdropper_error, allow_zero=True),
        }
        self._dtype: torch.dtype = getattr(torch, one_of("dtype", dtype, ("complex64", "complex128")))
        self._seed = whole_number("seed", seed, 0)
        self._evaluation_seed = whole_number("evaluation_seed", evaluation_seed, 0)
        if file is not None:
            _check_file_stands_alone(scenario)
            drops = read_drops(os.path.expanduser(file), file_options or {}, self._dtype)
            self._training = self._evaluation = self._source(drops, split, os.fspath(file))
        elif file_options:
            raise ValueError("file_options is set, but there is no file")
        elif evaluation_scenario is None:
            self._training = self._evaluation = self._source(scenario, split)
        else:
            # Neither source need keep drops back for the other's parts.
            _, validation, test = check_split(split)
            share = validation / (validation + test) if validation + test else 0.5
            self._training = self._source(scenario, (1, 0, 0))
            self._evaluation = self._source(evaluation_scenario, (0, share, 1 - share))
        self._stream: BatchStream | None = None
        self._start = 0
        self._evaluation_batches: dict[tuple[int, int, int], list[Batch]] = {}
        self.hparams.update(
            drops=_describe(file or scenario),
            batch_size=self._batch_size,
            pool_size=self._pool_size,
            seed=self._seed,
            **self._errors,
        )

    def setup(self, stage: str) -> None:
        on_apple_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "mps"
        if on_apple_gpu and self._dtype == torch.complex128:
            raise ValueError(
                "Apple's GPUs have no double precision: give the Trainer accelerator='cpu', "
                "or the data dtype='complex64'"
            )
        if stage == "fit":
            self._stream, self._start = None, 0

    def state_dict(self) -> dict[str, int]:
        # Lightning restores a loader's own state only in mid-epoch, but a data module's always.
        return {"position": self._start} if self._stream is None else self._stream.state_dict()

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._stream, self._start = None, state_dict["position"]

    def train_dataloader(self) -> BatchStream:
        if self._stream is None:
            source = self._training
            draw = self._drawn_batches(source) if isinstance(source, Mixture) else self._fixed_batches(source)
            if self._pool_size is not None:
                draw = self._reuse(functools.cache(draw), self._pool_size)
            self._stream = BatchStream(draw, self._batches_per_epoch, self._start)
        return self._stream

    def val_dataloader(self) -> FixedBatches:
        return self._evaluation_loader(VALIDATION)

    def test_dataloader(self) -> FixedBatches:
        return self._evaluation_loader(TEST)

    def _source(self, given: Any, split: Sequence[float], name: str | None = None) -> Mixture | FixedDrops:
        given = with_class_path({} if given is None else given)
        if isinstance(given, Mapping) and "class_path" in given:
            kind = import_class(given["class_path"])
            if issubclass(kind, Dataset):
                flat = {key: value for key, value in given.items() if key not in ("class_path", "init_args")}
                given = instantiate(kind, init_args_of(given, *flat) | flat)
        if not holds_drops(given):
            return Mixture(given)
        name = name or f"the {type(given).__name__}"
        return FixedDrops(given, name, check_split(split), self._evaluation_seed, self._dtype)

    def _example(self) -> Problem:
        """A few drops, without moving the training stream."""
        if isinstance(self._training, Mixture):
            return self._training.sample(2, np.random.default_rng(0), self._dtype)
        return self._training.load(np.zeros(2, dtype=int))

    def _drawn_batches(self, mixture: Mixture) -> Callable[[int], Batch]:
        rank, _ = self._place()

        def draw(number: int) -> Batch:
            generator = np.random.default_rng([TRAINING, rank, number, self._seed])
            return self._observe(
                mixture.sample(self._batch_size, generator, self._dtype, scaled=True), generator
            )

        return draw

    def _fixed_batches(self, drops: FixedDrops) -> Callable[[int], Batch]:
        rank, processes = self._place()
        batches = drops.batches(TRAINING, self._batch_size, rank, processes)

        def load(slot: int) -> Batch:
            return Batch(drops.load(batches[slot]))

        visit = self._reuse(functools.cache(load) if drops.in_memory else load, len(batches))
        if not any(self._errors.values()):
            return visit
        return lambda number: self._observe(
            visit(number).problem, np.random.default_rng([TRAINING, rank, number, self._seed])
        )

    def _reuse(self, kept: Callable[[int], Batch], size: int) -> Callable[[int], Batch]:
        return lambda number: kept(shuffled_slot(number, size, self._seed))

    # These batches are kept, and inference mode would bar them from autograd for good.
    @torch.inference_mode(False)
    def _evaluation_loader(self, part: int) -> FixedBatches:
        rank, processes = self._place()
        key = part, rank, processes
        if key not in self._evaluation_batches:
            # Ranks share out each batch, so that the drops scored do not depend on how many ranks there are.
            self._evaluation_batches[key] = [batch[rank::processes] for batch in self._whole_batches(part)]
        return FixedBatches(self._evaluation_batches[key])

    def _whole_batches(self, part: int) -> list[Batch]:
        source, size = self._evaluation, self._evaluation_batch_size

        def generator(number: int) -> np.random.Generator:
            return np.random.default_rng([part, 0, number, self._evaluation_seed])

        if isinstance(source, FixedDrops):
            pieces = map(source.load, source.batches(part, size))
            return [self._observe(drops, generator(number)) for number, drops in enumerate(pieces)]
        batches = []
        for number, start in enumerate(range(0, self._num_drops[part], size)):
            count, random = min(size, self._num_drops[part] - start), generator(number)
            batches.append(self._observe(source.sample(count, random, self._dtype), random))
        return batches

    def _observe(self, truth: Problem, generator: np.random.Generator) -> Batch:
        if not any(self._errors.values()):
            return Batch(truth)
        if truth.uncertainty is not None:
            raise ValueError(
                "the drops have an uncertainty, and so are estimates already: leave out user_error and "
                "eavesdropper_error"
            )
        return Batch(draw_estimate(truth, **self._errors, seed=int(generator.integers(2**62))), truth)

    def _place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)


def _check_file_stands_alone(scenario: Any) -> None:
    """A file takes the place of a config's scenario, but must not void a model or other drops unseen."""
    if holds_drops(scenario):
        raise ValueError("give either a file or drops of your own, not both")
    for part in scenario if isinstance(scenario, list | tuple) else [scenario]:
        for name in MODEL_SETTINGS:
            if isinstance(part, Mapping) and name in part:
                raise ValueError(
                    f"the file replaces the scenario, and with it {name}: "
                    "give that in file_options, and set the scenario to null"
                )


def _describe(source: Any) -> str:
    if source is None:
        return "the paper's scenario"
    if isinstance(source, Problem) or not holds_drops(source):
        return str(source)
    return f"{type(source).__name__} of {len(source)}"
