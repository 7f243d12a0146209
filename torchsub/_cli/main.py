"""The entry point of the command. It reports errors and warnings as single lines."""

from __future__ import annotations

import importlib
import importlib.util
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import parser

# The library's messages name its Python arguments. These are the options that stand for them.
_OPTIONS = {
    r"\bwith column=": "with --column",
    r"\bcolumn and id_column\b": "--column and --id",
    r"\bWithout id_column\b": "Without --id",
    r"\b(device|metric|seed)=": r"--\1 ",
    r", or a function of two tensors|, or pass a pyarrow dataset of them": "",
    r"^source\b": "The input",
}
_INTERRUPTED = 130  # the shell's status for SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            require_installed("pyarrow", "The command")
            importlib.import_module(f"{__package__}.{options.command}").run(options)
    except KeyboardInterrupt as interrupt:
        say(" ".join(["interrupted, and no output was written.", *map(str, interrupt.args)]))
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        message = str(error) or "There is not enough memory."
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
        for pattern, option in _OPTIONS.items():
            message = re.sub(pattern, option, message)
        say(f"error: {message}")
        return 1
    return 0


def say(message: str) -> None:
    """Write one line to standard error. Standard output is kept for the final summary."""
    print("torchsub:", *message.splitlines(), file=sys.stderr, flush=True)


def require_installed(package: str, user: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise ImportError(f"{user} needs {package}. Install it with `pip install {package}`.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")
