"""The `siamp` command."""

import importlib
import signal
import sys
import warnings
from collections.abc import Sequence

from .parser import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. What a user can put right is one line, not a traceback."""
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            # Imported only now, so that --help does not wait for torch.
            importlib.import_module(f".{arguments.command}", __name__).run(arguments)
    except KeyboardInterrupt:
        print("siamp: interrupted; earlier results are untouched", file=sys.stderr)
        return 128 + signal.SIGINT
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        message = " ".join(str(error).split())
        if isinstance(error, MemoryError | RuntimeError):
            if isinstance(error, RuntimeError) and "memory" not in message:
                raise
            message = "out of memory; use a smaller batch_size or --window, or fewer devices"
        print(f"siamp: error: {message}", file=sys.stderr)
        return 1
    return 0
