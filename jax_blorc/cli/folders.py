"""Folders: which of their files are data, and a run over all of those."""

from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from jax_blorc.cli.console import explain, note
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.reading import SUFFIXES, is_stray, list_folder
from jax_blorc.storage.atomic import check_writable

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
    name_of: Callable[[Path], str],
    run: Callable[[Path, Path | None, Path | None], None],
) -> None:
    """Call `run(file, its output, its report)`. What an earlier run has finished is None, unless `force` is set."""
    files, failed, kept = files_at(source), 0, 0
    folders = {"-o": output} | ({"--report": reports} if reports else {})
    for flag, folder in folders.items():
        if folder.exists() and not folder.is_dir():
            raise FileError(f"{folder}: is a file, but the input is a folder; give a folder to {flag}")
    for folder in folders.values():
        folder.mkdir(parents=True, exist_ok=True)
    for file in tqdm(files, unit="file", disable=None, leave=False):
        try:
            target: Path | None = output / name_of(file)
            report = reports and reports / f"{file.name}.report.png"
            if not force and _is_finished(output / name_of(file), file):
                target, report = None, None if report and _is_finished(report, file) else report
            if target or report:
                run(file, target, report)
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


def _is_finished(result: Path, source: Path) -> bool:
    """Results appear whole or not at all, so one that is no older than its source is finished."""
    if not result.is_file() or result.samefile(source):
        return False
    check_writable(result, force=True)  # This also clears away what a killed run left beside it.
    return result.stat().st_size > 0 and result.stat().st_mtime >= source.stat().st_mtime
