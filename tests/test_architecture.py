"""import-linter checks the layers; see pyproject.toml."""

import ast
import subprocess
import sys
from pathlib import Path

import jax_blorc as blorc
from experiments.internals.constants import fitted_constants
from experiments.internals.scores import SCORES

PACKAGE = Path(blorc.__file__).parent
EXPERIMENTS = Path(__file__).parents[1] / "experiments"
HELPERS = {"closed_form", "datafits", "patches", "signals", "transforms"}


def nodes(*paths):
    for path in paths:
        for file in path.rglob("*.py") if path.is_dir() else [path]:
            yield from ast.walk(ast.parse(file.read_text(encoding="utf-8")))


def imports(*paths):
    for node in nodes(*paths):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module or ''}.{alias.name}" for alias in node.names)


def test_no_module_imports_a_private_name():
    assert [name for name in imports(PACKAGE) if "._" in name] == []


def test_the_helpers_are_real_modules():
    assert all(getattr(blorc, name).__name__ == f"jax_blorc.{name}" for name in HELPERS)


def test_each_fitted_constant_has_a_score():
    constants = list(fitted_constants())
    assert {own.fitted_on for own in constants} == set(SCORES)
    assert len({own.label for own in constants}) == len(constants)


def test_experiments_use_public_names_only():
    scripts = [file for file in EXPERIMENTS.rglob("*.py") if file.parent.name != "internals"]
    assert {name for name in imports(*scripts) if "blorc" in name} == {"jax_blorc"}


def test_import_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import jax_blorc
assert before == {name: jax.config.values[name] for name in before}
assert not {"PIL", "matplotlib", "skimage", "tifffile", "tqdm", "imagecodecs"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Fails if the import has started a backend.
"""
    subprocess.run([sys.executable, "-c", script], check=True)
