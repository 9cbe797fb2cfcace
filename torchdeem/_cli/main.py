"""The entry point: run a command, and turn its failure into one line and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from . import demo, fit, predict, segment
from .arguments import build_parser
from .console import describe, say, show_warning

_COMMANDS = {"demo": demo.run, "fit": fit.run, "predict": predict.run, "segment": segment.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 on failure and 130 on Ctrl-C. A usage error exits with 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal lacks is no failure.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _COMMANDS[args.command](args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("torchdeem: interrupted")
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has left; keep Python's exit quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if args.debug:
            raise
        say(f"torchdeem: error: {describe(error)}")
        return 1
    return 0
