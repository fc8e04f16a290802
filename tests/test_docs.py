import doctest
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jax_blorc as blorc
from jax_blorc.solver import api

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EXAMPLES = {
    name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for name, page in PAGES.items()
}


def write_stand_in_for_road_speeds(path):
    random = np.random.default_rng(0)
    minutes = 5 * np.flatnonzero(random.random(800) < 0.5)
    speeds = random.normal(65 - 30 * np.exp(-(((minutes % 1440 - 1000) / 60) ** 2)), 3).round()
    rows = zip(np.datetime64("2015-09-08T11:39") + minutes, speeds, strict=True)
    path.write_text("timestamp,value\n" + "".join(f"{time},{speed}\n" for time, speed in rows))


@pytest.mark.parametrize(
    "page",
    [pytest.param(name, marks=() if name == "README.md" else pytest.mark.slow) for name in PAGES if EXAMPLES[name]],
)
def test_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    write_stand_in_for_road_speeds(tmp_path / "speed_7578.csv")
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(compile("\n".join(EXAMPLES[page]), page, "exec"), {})


@pytest.mark.parametrize("module", [api, blorc.transforms, blorc.trends, blorc.signals, blorc.patches])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_links_resolve_and_every_public_name_is_documented():
    for page in PAGES.values():
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    overview, reference = (PAGES[name].read_text("utf-8") for name in ("api.md", "reference.md"))
    assert [name for name in blorc.__all__ if f"`{name}" not in overview] == []
    assert [name for name in blorc.__all__ if f":: jax_blorc.{name}\n" not in reference] == []
