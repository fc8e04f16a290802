"""Messages and progress bars."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from tqdm import tqdm

from jax_blorc.learning.loop import FitResult
from jax_blorc.restoring.stacks.harm import HarmWarning

MOST_WARNINGS = 3  # More would bury the result.


def printable(text: str) -> str:
    """One line, with control characters from file names and headers spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in " ".join(text.splitlines()))


def say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    tqdm.write(printable(text).encode(encoding, "backslashreplace").decode(encoding))


def note(text: str) -> None:
    tqdm.write(f"jax-blorc: {printable(text)}", file=sys.stderr)


@contextlib.contextmanager
def warnings_about(label: str) -> Iterator[None]:
    """Name the signal in the library's warnings. Python alone would show a warning only for the first file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HarmWarning)
        yield
    messages = list(dict.fromkeys(str(warning.message) for warning in caught))
    for message in messages[:MOST_WARNINGS]:
        note(f"warning: {label}: {message}")
    if len(messages) > MOST_WARNINGS:
        note(f"warning: {label}: {len(messages) - MOST_WARNINGS} more of its parts have warnings")


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; split the data into smaller files"
    if isinstance(error, ValueError | OSError) and str(error):
        return str(error)
    return f"unexpected {type(error).__name__} ({error}); export the file in a plainer form, and please report this"


@contextlib.contextmanager
def training_bar(title: str) -> Iterator[Callable[[FitResult], None]]:
    """A training callback that draws a bar, on a terminal only."""
    with tqdm(desc=title, unit="epoch", disable=None, leave=False) as bar:

        def advance(result: FitResult) -> None:
            bar.total = result.settings["number of epochs"]
            bar.set_postfix_str(f"loss {result.history.loss[-1]:.4g}", refresh=False)
            bar.update(len(result.history.loss) - bar.n)

        yield advance
