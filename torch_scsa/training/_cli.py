"""LightningCLI, with a numbered folder for each command and a default checkpoint."""

import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import Trainer
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.utilities import rank_zero_only

from torch_scsa._checkpoint import AUTOENCODER, check_keywords, read_checkpoint, recipe
from torch_scsa._files import local_path
from torch_scsa.engine._solution import ConvergenceWarning
from torch_scsa.training._arrays import ArrayData, _Rows
from torch_scsa.training._autoencoding import Autoencoding
from torch_scsa.training._measurements import _Measurements
from torch_scsa.training._overrides import check_model
from torch_scsa.training._parser import Parser
from torch_scsa.training._predictions import PredictionFile
from torch_scsa.training._recovery import Recovery
from torch_scsa.training._runs import (
    AtomicCheckpointIO,
    RecentCheckpoints,
    StopOnSigterm,
    claim_version,
    last_checkpoint,
)
from torch_scsa.training._settings import layer_name, typed_settings

_DESCRIPTIONS = {
    "fit": "Train a layer, or resume its training.",
    "test": "Report the error of a trained layer on the test data.",
    "predict": "Recover signals with a trained layer, and write them to a file.",
}
_say = rank_zero_only(print)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


class Command(LightningCLI):
    """`torch-scsa fit|test|predict`."""

    _folder: Path

    def __init__(self) -> None:
        parsers: dict[str, Any] = {k: {"description": v} for k, v in _DESCRIPTIONS.items()}
        self._claimed = False
        try:
            self._run(parsers)
        finally:
            if self._claimed:
                # Only a folder in which a failed command wrote nothing can be removed.
                with suppress(OSError):
                    self._folder.rmdir()

    def _run(self, parsers: dict[str, Any]) -> None:
        super().__init__(
            Recovery,
            trainer_defaults={"log_every_n_steps": 10, "num_sanity_val_steps": 0},
            # The matrix and the data have seeds of their own.
            seed_everything_default=False,
            parser_class=Parser,
            parser_kwargs={"prog": "torch-scsa", "description": "Train SCSA layers.", **parsers},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        fixed = {"ckpt_path", "weights_only", "verbose", "return_predictions"}
        return {name: LightningCLI.subcommands()[name] | fixed for name in _DESCRIPTIONS}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="A checkpoint, 'last' for the latest whole one of this config, or 'untrained'. "
            "The default is 'untrained' for fit, and 'last' for test and predict.",
        )
        if parser.description == _DESCRIPTIONS["predict"]:
            parser.add_argument(
                "--measurements",
                type=str | None,
                help="A .npy, .npz, .mat, .xlsx, .csv, .tsv or .txt file of samples of n "
                "measurements. The default is to measure the test signals.",
            )
            parser.add_argument(
                "--output",
                type=str | None,
                help="A new file, in the format of its extension. The default is predictions.npy "
                "in the command's folder.",
            )
            parser.add_argument(
                "--samples",
                type=Literal["rows", "columns"] | None,
                help="What the samples of --measurements are, where both fit A.",
            )
            parser.add_argument(
                "--decimal",
                type=Literal["point", "comma"] | None,
                help="The decimal mark of --measurements, where both would do.",
            )
            parser.add_argument(
                "--labels_in",
                type=Literal["row", "column", "both", "none"] | None,
                help="Which of the first row and column of --measurements are labels, where they "
                "hold numbers.",
            )
            parser.add_argument(
                "--strict",
                action="store_true",
                help="Exit with status 1 if some sample did not converge, as solve does.",
            )
            parser.add_argument(
                "--batch_size", type=int, default=256, help="Samples of --measurements at a time."
            )

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        super().parse_arguments(parser, args)
        self._fitting = self.config.subcommand == "fit"
        self._given = given = self.config[self.config.subcommand]
        if given.trainer.default_root_dir is None:
            names = [Path(path).stem for path in _listed(given.config) if path is not None]
            given.trainer.default_root_dir = f"runs/{names[0] if names else 'default'}"
        given.trainer.default_root_dir = str(local_path(given.trainer.default_root_dir))
        # Left in the saved config, this run's start would become the default of later commands.
        choice, given.ckpt_path = given.ckpt_path, None
        self._checkpoint = self._find(choice or ("untrained" if self._fitting else "last"))
        self._matrix = given.model.A
        if self._checkpoint is not None:
            saved = recipe(read_checkpoint(self._checkpoint))
            if not self._fitting:
                check_model(given.model, saved, self._checkpoint, sys.argv[1:])
                for name, value in saved.items():
                    given.model[name] = value
        if not self._fitting:
            self.save_config_callback = None

    def _find(self, choice: str) -> Path | None:
        if choice != "last":
            return None if choice == "untrained" else local_path(choice)
        root = self._given.trainer.default_root_dir
        path = last_checkpoint(Path(root))
        if path is None and not self._fitting:
            raise FileNotFoundError(
                f"there is no checkpoint in {root}; run fit first, or give --ckpt_path a file "
                "or 'untrained'"
            )
        return path

    def instantiate_classes(self) -> None:
        if layer_name(self._given.model.layer) == AUTOENCODER:
            self._instantiate_autoencoder()
            return
        try:
            super().instantiate_classes()
        except TypeError as error:
            # `settings` is free-form, so a value of the wrong type gets as far as the layer.
            raise ValueError(f"a value in the config has the wrong type: {error}") from error
        if self._given.get("measurements") is not None:
            self.datamodule = _Measurements(self._given, self._matrix)
        if self.datamodule is None:
            raise ValueError("there are no data; give a --config with a data section, or --data")

    def _instantiate_autoencoder(self) -> None:
        """`model` has the keys of `Recovery`, but describes an `Autoencoding`."""
        # Newer versions of jsonargparse have the shorter name.
        instantiate = getattr(self.parser, "instantiate", self.parser.instantiate_classes)
        self.config_init = instantiate(self.config, instantiate_groups=False)
        model, data = self._given.model, self._get(self.config_init, "data")
        if self._given.get("measurements") is not None:
            if self._given.samples == "columns":
                raise ValueError(f"the samples of a {AUTOENCODER} are rows; transpose the file")
            data = _Rows(self._given)
        if model.A is not None or model.learn_A or not isinstance(data, ArrayData):
            raise ValueError(f"a {AUTOENCODER} takes ArrayData, and neither A nor learn_A")
        settings = typed_settings(AUTOENCODER, model.settings or {})
        check_keywords(Autoencoding, settings, AUTOENCODER)
        if not settings.keys() >= {"n_atoms", "k"} or settings.keys() & {"lr", "anneal"}:
            raise ValueError("model.settings needs n_atoms and k; lr and anneal go under model")
        settings = {"d_in": data._open().width, **settings}
        try:
            self.model = Autoencoding(**settings, lr=model.lr, anneal=model.anneal)
        except TypeError as error:
            raise ValueError(f"a value in the config has the wrong type: {error}") from error
        self.datamodule, self.trainer = data, self.instantiate_trainer()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init[self.config.subcommand].trainer
        output = self._given.get("output")
        version = int(CSVLogger(given.default_root_dir, name="").version)
        # The other processes of a run are told the folder by the first.
        self._claimed = not output and getattr(rank_zero_only, "rank", 0) == 0
        if self._claimed:
            version = claim_version(Path(given.default_root_dir), version)
        csv = CSVLogger(given.default_root_dir, name="", version=version)
        self._folder = Path(csv.log_dir)
        loggers = [csv, *(item for item in _listed(given.logger) if isinstance(item, Logger))]
        callbacks = [StopOnSigterm(), *_listed(given.callbacks)]
        if self._fitting and given.enable_checkpointing is not False:
            callbacks.append(RecentCheckpoints(self._folder))
        if self.subcommand == "predict":
            path = local_path(output) if output else self._folder / "predictions.npy"
            self._predictions = PredictionFile(path)
            callbacks.append(self._predictions)
            loggers = []
        plugins = [AtomicCheckpointIO(), *_listed(given.plugins)]
        return super().instantiate_trainer(
            logger=loggers, callbacks=callbacks, plugins=plugins, **kwargs
        )

    def _start(self) -> dict[str, Any]:
        source = self._checkpoint or "an untrained layer"
        _say(f"Starting from {source}, on {self.trainer.strategy.root_device.type}", flush=True)
        return {"ckpt_path": self._checkpoint, "weights_only": True}

    def fit(self, **kwargs: Any) -> None:
        self.trainer.fit(**kwargs, **self._start())
        _say(f"Stopped at step {self.trainer.global_step}; the results are in {self._folder}")

    def test(self, **kwargs: Any) -> None:
        self.trainer.test(**kwargs, **self._start())

    def predict(self, **kwargs: Any) -> None:
        with warnings.catch_warnings():
            # `PredictionFile` names the samples, once for all batches.
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.trainer.predict(**kwargs, **self._start(), return_predictions=False)
        if self._given.strict and self._predictions.failed:
            raise SystemExit(1)
