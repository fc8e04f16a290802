import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jax_blorc as blorc

PACKAGE = Path(blorc.__file__).parent
LAYERS = ["operators", "solver", "learning", "files", "models", "cli"]


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield "." * node.level + (node.module or "")


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_those_below(layer):
    names = set(imports(PACKAGE / layer))
    own = {name.partition(".")[2].partition(".")[0] for name in names if name.startswith(("jax_blorc", "."))}
    assert own and own <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert not any("._" in name for name in names)


def test_experiments_use_public_names_only():
    assert {name for name in imports(Path(__file__).parents[1] / "experiments") if "blorc" in name} == {"jax_blorc"}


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
