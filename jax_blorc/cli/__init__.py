"""The `jax-blorc` command, and its plots."""

import atexit
import gc
import importlib
import importlib.util
import sys
import warnings
from collections.abc import Sequence

from jax_blorc.cli.parser import parse

EXTRA = ("bs4", "dateutil", "imagecodecs", "matplotlib", "PIL", "skimage", "tifffile", "tqdm")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    if not all(map(importlib.util.find_spec, EXTRA)):
        print(
            'jax-blorc needs its "cli" extra: in a clone of the project, run pip install ".[cli]"',
            file=sys.stderr,
        )
        return 1
    from jax_blorc.cli.cache import kept_programs
    from jax_blorc.cli.console import explain, note

    if argv is None:  # The process is about to end anyway, and collecting JAX's objects takes a third of a second.
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(), kept_programs():
            warnings.showwarning = lambda message, *details, **more: note(f"warning: {message}")
            return importlib.import_module(f"jax_blorc.cli.commands.{arguments.command}").run(arguments)
    except Exception as error:
        note(f"error: {explain(error)}")
        return 1
    except KeyboardInterrupt:
        note("interrupted" + ("; run the same command with --resume to go on" if arguments.command == "train" else ""))
        return 130
