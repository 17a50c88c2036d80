import json
import shlex
from argparse import ArgumentParser
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError

from fleet.management.base import BAD_INPUT, StandaloneCommand, with_progress
from simulator.checks import ParameterError, require_range
from simulator.training.parameters import PAPERS, read_parameters


class Command(StandaloneCommand):
    help = "Train a network for your own cell or string. Run the same command again to resume."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", type=lambda name: name.replace("_", "-"), choices=["voltage-cnn", "thermal-cnn"])
        parser.add_argument("--parameters", type=Path, metavar="FILE.toml", help="default: the paper's cell or string")
        parser.add_argument("--out", type=Path, metavar="FILE.safetensors", help="default: CELL.safetensors")
        parser.add_argument("--seed", type=int, default=1)
        parser.add_argument("--examples", type=int, help="default: as for the shipped weights")
        parser.add_argument("--epochs", type=int, help="default: as for the shipped weights")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            self._train(**options)
        except ParameterError as error:
            raise CommandError(str(error), returncode=BAD_INPUT) from None
        except OSError as error:
            raise CommandError(f"Cannot write {error.filename}: {error.strerror}.", returncode=BAD_INPUT) from None
        except KeyboardInterrupt:
            raise CommandError("Stopped. The same command resumes from the last whole epoch.", returncode=130) from None

    def _train(
        self, name: str, parameters: Path | None, out: Path | None, seed: int, examples: Any, epochs: Any, **rest: Any
    ) -> None:
        given = read_parameters(parameters) if parameters else PAPERS[name.replace("-", "_")]
        recipe = import_module(f"simulator.training.{name.removesuffix('-cnn')}")
        examples = recipe.EXAMPLES if examples is None else examples
        epochs = recipe.EPOCHS if epochs is None else epochs
        require_range("--seed", seed, 0, 2**32)
        require_range("--examples", examples, 100, 10**7)
        require_range("--epochs", epochs, 1)
        out = out or Path(f"{Path(given.cell.name).name}.safetensors")
        checkpoint = out.with_name(f"{out.name}.checkpoint")
        if not out.parent.is_dir() or out.is_dir():
            raise ParameterError(f"--out must name a file in a folder that exists, not {out}.")
        command = f"packwarden train {name} --seed {seed} --examples {examples} --epochs {epochs}"
        command += f" --parameters {shlex.quote(parameters.name)}" if parameters else ""
        progress = partial(with_progress, "Simulating and training")
        weights = recipe.train(given, seed, examples, epochs, command, checkpoint, progress)
        out.write_bytes(weights.to_bytes())
        checkpoint.unlink(missing_ok=True)
        self.stdout.write(json.dumps(weights.card.errors))
        self.stdout.write(f"Wrote {out}. Use it with `diagnose --weights`, or add it with `packwarden weights add`.")
