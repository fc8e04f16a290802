"""Folders: which of their files are data, and a run over all of those."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from jax_blorc.cli.console import explain, note
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.reading import SUFFIXES, is_stray, list_folder
from jax_blorc.storage.atomic import check_writable

JOURNAL = ".jax-blorc"  # In the output folder.
MOST_NAMED = 10  # Of skipped files. The rest are counted.


def files_at(path: Path) -> list[Path]:
    """The file itself, or the supported files directly in a folder, sorted. A note names the others."""
    if not path.is_dir():
        return [path]
    files = list_folder(path)
    others = sorted(set(path.iterdir()) - set(files))
    skipped = [other.name + "/" * other.is_dir() for other in others if not is_stray(other)]
    if skipped:
        names = ", ".join(skipped[:MOST_NAMED]) + f" and {len(skipped) - MOST_NAMED} more" * (len(skipped) > MOST_NAMED)
        note(f"{path}: skipped {names}; only files that end in {' '.join(SUFFIXES)} are read, and no subfolders")
    if not files:
        raise FileError(f"{path}: the folder holds no image, array or table")
    return files


def for_each_file(
    source: Path,
    output: Path,
    reports: Path | None,
    force: bool,
    settings: str,
    name_of: Callable[[Path], str],
    run: Callable[[Path, Path | None, Path | None], None],
) -> None:
    """Call `run(file, its output, its report)`. What these settings have finished is None, unless `force` is set."""
    files, failed, kept = files_at(source), 0, 0
    folders = {"-o": output} | ({"--report": reports} if reports else {})
    for flag, folder in folders.items():
        if folder.exists() and not folder.is_dir():
            raise FileError(f"{folder}: is a file, but the input is a folder; give a folder to {flag}")
    for folder in folders.values():
        # A private folder may be all that protects its files.
        folder.mkdir(source.stat().st_mode & 0o777 | 0o700, parents=True, exist_ok=True)
    journal = Journal(output / JOURNAL, settings)
    for file in tqdm(files, unit="file", disable=None, leave=False):
        try:
            target: Path | None = output / name_of(file)
            report = reports and reports / f"{file.name}.report.png"
            if not force and journal.has(output / name_of(file), file):
                target, report = None, None if report and journal.has(report, file) else report
            if target or report:
                run(file, target, report)
                journal.add([own for own in (target, report) if own], file)
            kept += target is None
        except Exception as error:  # Whatever goes wrong in one file, the others get their turn.
            cause = explain(error)
            note(f"error: {cause}" if file.name in cause else f"error: {file}: {cause}")
            failed += 1
    if kept:
        note(f"{kept} of {len(files)} files were skipped, since {output} already has them; --force does them again")
    if failed:
        rest = f"the rest are in {output}" if failed < len(files) else "see the errors above"
        raise FileError(f"{failed} of {len(files)} files in {source} failed; {rest}")


class Journal:
    """A digest for each finished result: of the settings, its name, size and time, and the content of its source."""

    def __init__(self, path: Path, settings: str) -> None:
        self.path, self.settings = path, settings
        self.digests = set(path.read_bytes().split()) if path.is_file() else set()

    def has(self, result: Path, source: Path) -> bool:
        """Raises if there is such a file, but it is not this run's result."""
        if not result.is_file():
            return False
        check_writable(result, force=True)  # This also clears away what a killed run left beside it.
        if self._digest(result, source) not in self.digests:
            raise FileError(
                f"{result}: already exists, but was not made from this input with these flags; "
                "pass --force to replace it, or give another folder"
            )
        return True

    def add(self, results: list[Path], source: Path) -> None:
        with self.path.open("ab") as file:
            file.writelines(self._digest(result, source) + b"\n" for result in results)

    def _digest(self, result: Path, source: Path) -> bytes:
        with source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        digest.update(ascii((self.settings, result.name, result.stat().st_size, result.stat().st_mtime_ns)).encode())
        return digest.hexdigest().encode()
