"""The `siamp-train` command."""

import argparse
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torch_siamp import __version__
from torch_siamp._checks import suggest
from torch_siamp.io.presets import preset_names

__all__ = ["main"]

_OPTIONS = ("--config", "--resume", "--out", "--device", "--print-config")
_NO_MEMORY = "out of memory; lower data.batch_size, set model.checkpointing, or use a smaller scenario"
_EPILOG = """\
Any setting can be changed as --SECTION.KEY VALUE. The sections are data, network, model and trainer.

examples:
  siamp-train fit --config smoke
  siamp-train fit --config soft-m2-l450 --network.num_layers 15 --data.scenario.pilot_length 400
  siamp-train fit --config soft-m2-l450 --print-config > mine.yaml
  siamp-train fit --resume runs/smoke
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"siamp-train: {message}; see {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    hook = threading.excepthook
    # TensorBoard's writing thread hands its errors to the main one, which reports them.
    threading.excepthook = lambda failure: None if issubclass(failure.exc_type, OSError) else hook(failure)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _fit(options, _changes(rest))
    except KeyboardInterrupt:
        _say("stopped")
        return 130
    except (ValueError, FloatingPointError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        _say(f"{error.filename}: {error.strerror}" if named else str(error) or _NO_MEMORY)  # type: ignore[union-attr]
        return 1
    except RuntimeError as error:
        if not any(words in str(error) for words in ("can't allocate memory", "out of memory")):
            raise
        _say(_NO_MEMORY)
        return 1
    finally:
        threading.excepthook = hook


def _fit(options: argparse.Namespace, changes: list[tuple[str, str]]) -> int:
    if options.ckpt_path and (options.ckpt_path.name != "last.ckpt" or not options.ckpt_path.is_file()):
        raise ValueError(f"--ckpt_path must be the last.ckpt in a run's folder, got {options.ckpt_path}")
    folder = options.ckpt_path.parent if options.ckpt_path else options.resume
    if folder and options.out and folder.resolve() != options.out.resolve():
        raise ValueError("a resumed run stays in its folder; leave out --out")
    from . import _config, _run  # They import Lightning, which takes seconds.

    config = _run.settings(options.config, options.resume, changes)
    if options.print_config:
        print(_config.to_yaml(config), end="")
        return 0
    if os.getcwd() not in sys.path:  # So that a config can name a class in the current folder.
        sys.path.append(os.getcwd())
    try:
        _run.fit(config, folder or _run.choose_folder(options.config, options.out), options.device)
    except _run.Stopped as stop:
        _say(stop.args[0])
        return stop.args[1]
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="siamp-train", description="Train an unfolded SI-AMP network on simulated data.")
    parser.add_argument("--version", action="version", version=__version__)
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="train, save the best model and test it",
        description="Train, save the best model and test it beside the exact algorithm.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    source = fit.add_mutually_exclusive_group(required=True)
    presets = ", ".join(preset_names("training"))
    source.add_argument("-c", "--config", help=f"a YAML file, or one of the presets: {presets}")
    source.add_argument("--resume", type=Path, metavar="DIR", help="continue the run in this folder")
    fit.add_argument(
        "--out",
        "--trainer.default_root_dir",
        type=Path,
        metavar="DIR",
        help="the run's folder (default: runs/NAME)",
    )
    fit.add_argument(
        "--ckpt_path",
        type=Path,
        metavar="FILE",
        help="continue from this last.ckpt, in its folder, with --config",
    )
    fit.add_argument("--device", help="cpu, cuda or cuda:N (default: cuda if there is one)")
    fit.add_argument(
        "--print-config", "--print_config", action="store_true", help="show the settings and stop"
    )
    return parser


def _changes(words: list[str]) -> list[tuple[str, str]]:
    """`--a.b value` and `--a.b=value` as pairs."""
    changes, remaining = [], iter(words)
    for word in remaining:
        option, equals, value = word.partition("=")
        if not option.startswith("--") or "." not in option:
            raise ValueError(
                f"unknown option {option!r} (a setting is --SECTION.KEY VALUE){suggest(option, _OPTIONS)}"
            )
        if not equals and (value := next(remaining, "--")).startswith("--"):
            raise ValueError(f"{option} needs a value")
        changes.append((option[2:], value))
    return changes


def _say(message: str) -> None:
    print(f"siamp-train: {' '.join(message.split())}", file=sys.stderr)
