"""List the constants that were chosen by trial, or score one at other values.

Each has "Fitted on <a kind of data>." in a comment on or above its line. `scores.py` has a score for each kind.
"""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax_blorc as blorc
from experiments import common

PACKAGE = Path(blorc.__file__).parent


class Constant(NamedTuple):
    file: Path  # Within the package.
    name: str
    last_line: int
    fitted_on: str

    @property
    def label(self) -> str:
        return f"{self.file.stem}.{self.name}"


def fitted_constants() -> Iterator[Constant]:
    for file in sorted(PACKAGE.rglob("*.py")):
        source = file.read_text(encoding="utf-8")
        lines = source.splitlines()
        for node in (own for own in ast.parse(source).body if isinstance(own, ast.Assign)):
            above = lines[node.lineno - 2] if lines[node.lineno - 2].startswith("#") else ""
            if mark := re.search(r"Fitted on ([a-z ]+)\.", lines[node.lineno - 1] + above):
                names = (own.id for own in ast.walk(node.targets[0]) if isinstance(own, ast.Name))
                yield from (Constant(file.relative_to(PACKAGE), name, node.end_lineno or 0, mark[1]) for name in names)


def score(constant: Constant, factor: float) -> dict[str, float]:
    """With each number of the constant multiplied by `factor`, in a copy of the package."""
    scaled = f"lambda n: round(n * {factor}) if isinstance(n, int) else n * {factor}"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(shutil.copytree(PACKAGE, Path(folder, PACKAGE.name))) / constant.file
        lines = file.read_text(encoding="utf-8").splitlines()
        keep_keys = f"{{key: scale(own) for key, own in {constant.name}.items()}}"
        change = f"{constant.name} = {keep_keys} if isinstance({constant.name}, dict) else scale({constant.name})"
        lines.insert(constant.last_line, f"import jax; scale = lambda tree: jax.tree.map({scaled}, tree); {change}")
        file.write_text("\n".join(lines), encoding="utf-8")
        # -P keeps the working folder, and so the unchanged package, from coming first in the path.
        command = [sys.executable, "-P", "-m", "experiments.internals.scores", constant.fitted_on]
        paths = os.pathsep.join([folder, str(Path(__file__).parents[2])])
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(argv: list[str] | None = None) -> None:
    constants = {constant.label: constant for constant in fitted_constants()}
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", metavar="module.NAME", help="without any, all are listed")
    parser.add_argument("--factors", nargs="+", type=float, default=[0.7, 1, 1.4])
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.names) - set(constants):
        parser.error(f"no fitted constant is called {', '.join(sorted(unknown))}; run without names for the list")
    scores = {
        name: {factor: score(constants[name], factor) for factor in arguments.factors} for name in arguments.names
    }
    common.report(arguments, "constants", scores or {name: own.fitted_on for name, own in constants.items()})


if __name__ == "__main__":
    main()
