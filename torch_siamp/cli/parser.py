"""The commands and their flags. Nothing here imports torch."""

import argparse
from typing import NoReturn

from .. import __version__

_PRESET_OR_FILE = "a YAML file, or a preset such as paper-mmse-m2"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="siamp", description="Find active devices and estimate their channels with SI-aided AMP."
    )
    parser.add_argument("--version", action="version", version=__version__, help="print the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviations would stop working when a later release adds a flag.
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.add_argument(
            "--device", default="auto", help="cpu, cuda or cuda:N (default: CUDA if there is one)"
        )
        return own

    demo = command("demo", "show what side information gains, in under a minute")
    demo.add_argument(
        "--out", default="siamp-demo", metavar="DIR", help="folder for the plot (default: %(default)s)"
    )

    _add_detect(command("detect", "run the receiver on a recording"))

    simulate = command("simulate", "write a scenario's draws, ready for detect or MATLAB")
    simulate.add_argument(
        "scenario", nargs="?", default="paper-mmse-m2", help=f"{_PRESET_OR_FILE} (the default)"
    )
    simulate.add_argument(
        "-o", "--out", default="siamp-draws.npz", help=".npz or .mat file (default: %(default)s)"
    )
    simulate.add_argument("--seed", type=int, default=0, help="of the pilots and the draws (default: 0)")
    simulate.add_argument(
        "--trace", metavar="FILE", help="0/1 activity (CSV, .npz, .mat); sets blocks and devices"
    )
    _add_changes(simulate, "change a scenario field, such as blocks=100; may be repeated")
    _add_limit(simulate, "a trace, or draws,")

    evaluate = command("evaluate", "compare receivers by Monte Carlo; run it again to resume or redraw")
    evaluate.add_argument("config", help=f"{_PRESET_OR_FILE}; or a results .json, to redraw its plots")
    evaluate.add_argument(
        "--out", default="siamp-results", metavar="DIR", help="folder (default: %(default)s)"
    )
    evaluate.add_argument("--quick", action="store_true", help="only 8 sequences a point")
    _add_changes(evaluate, "change a top-level key of the config, such as sequences=1000; may be repeated")
    _add_limit(evaluate, "a batch")

    check = command("check", "check every part on a GPU against the CPU, and print the speed-up")
    check.add_argument("--quick", action="store_true", help="time a small cell, not the paper's")

    reproduce = command("reproduce", "draw the paper's figures; run it again to resume or redraw")
    reproduce.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="denoiser-{soft,mmse}, {detection,nmse}-{soft,mmse}-{m1,m2}, or a YAML file (default: all ten)",
    )
    reproduce.add_argument(
        "--out", default="siamp-figures", metavar="DIR", help="folder (default: %(default)s)"
    )
    reproduce.add_argument("--quick", action="store_true", help="only 8 sequences a point")
    return parser


def _add_detect(detect: argparse.ArgumentParser) -> None:
    detect.add_argument(
        "input", metavar="IN", help=".npz or .mat file with pilots, received and, if known, path_gain"
    )
    detect.add_argument("-o", "--out", required=True, help=".npz or .mat file for the results")

    add = detect.add_argument_group(
        "receiver", "A NAME can also be a part of your own, as module.Class."
    ).add_argument
    add("--denoiser", metavar="NAME", help="mmse (the default) uses path gains; soft needs none")
    add("--layers", type=int, metavar="T", help="iterations a block (default: 60 for mmse, 50 for soft)")
    add("--model", metavar="FILE", help="a trained model's file, or a shipped one such as soft-m2-l450")
    add(
        "--side-information",
        metavar="NAME",
        help="none, previous (the paper; default), filter (all earlier blocks) or smooth (later ones too)",
    )
    add("--field", choices=("complex", "real"), help="real for real pilots, channels and noise")
    add("--window", type=int, metavar="BLOCKS", help="the most blocks smoothed at once (default: 64)")
    add("--damping", type=float, metavar="D", help="the authors' fixed damping (default: adaptive)")
    add(
        "--iteration",
        metavar="NAME",
        help="amp, oamp or coupled; auto (the default) takes what suits the pilots",
    )
    add(
        "--tolerance",
        type=float,
        help="stop a block once it changes less than this, such as 0.05 (default: off)",
    )
    add(
        "--rescue",
        type=int,
        metavar="ROUNDS",
        help="further attempts at blocks that did not converge (default: 0)",
    )
    add(
        "--detector",
        metavar="NAME",
        help="what decides `active`: energy (the paper's; default) or posterior",
    )
    add("--false-alarm", type=float, metavar="P", help="the energy detector's design P_FA (default: 0.01)")
    add(
        "--threshold",
        type=float,
        help="energy: an absolute level of the pseudo-data's norm; posterior: log-odds",
    )

    add = detect.add_argument_group("statistics", "Path gains that the file lacks are learned.").add_argument
    add(
        "--activity-rate",
        type=float,
        metavar="R",
        help="the share of devices active in a block (default: 0.1)",
    )
    add(
        "--persistence",
        type=float,
        metavar="A",
        help="the chance that an active device stays so (default: 0.55)",
    )
    add("--learn", action="store_true", help="learn both, for each device, from the signal")
    add(
        "--trace", metavar="FILE", help="fit both, for each device, to earlier 0/1 activity (CSV, .npz, .mat)"
    )
    add("--shared", action="store_true", help="learn or fit one pair for all devices instead")
    add(
        "--learn-blocks",
        type=int,
        default=512,
        metavar="J",
        help="learn from the first J blocks (default: 512)",
    )

    files = detect.add_argument_group("input file")
    for flag, what in (
        ("pilots", "the pilots"),
        ("received", "the received signal"),
        ("gain", "the path gains"),
    ):
        files.add_argument(
            f"--{flag}-name", metavar="NAME", help=f"the variable with {what}; data.X is a field"
        )
    files.add_argument(
        "--antennas", type=int, metavar="M", help="the number of antennas, if the shape leaves it open"
    )
    files.add_argument("--gain-db", action="store_true", help="the path gains are in dB")
    _add_limit(files, "a variable, or the working memory,")


def _add_changes(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", dest="changes", help=text)


def _add_limit(parser: argparse._ActionsContainer, what: str) -> None:
    parser.add_argument(
        "--max-gb", type=float, default=8.0, metavar="GB", help=f"refuse {what} above this size (default: 8)"
    )
