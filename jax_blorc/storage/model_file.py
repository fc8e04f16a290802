"""Save and load models. The format is described in docs/formats.md."""

from importlib import resources
from typing import Any

from jax_blorc.models.model import SETTINGS, Model
from jax_blorc.storage.archive import Arrays, Path, read_archive, write_archive
from jax_blorc.storage.members import pack_learned, unpack_learned

PRETRAINED = ("photo", "photo-convex", "series", "steps", "volume")


def save(path: Path, model: Model, *, overwrite: bool = True) -> None:
    """Write `model` to exactly this path. An existing file is replaced atomically, or without `overwrite` refused."""
    if not isinstance(model, Model):
        raise TypeError(f"save takes (path, Model), but got a {type(model).__name__}. Wrap W as Model(W, sigma).")
    arrays = pack_learned(model.W, model.history)
    if model.strength is not None:
        arrays["strength"] = model.strength
    write_archive(path, "model", {name: getattr(model, name) for name in SETTINGS}, arrays, overwrite)


def load(path: Path) -> Model:
    """Read a model. A damaged, foreign or newer file raises a `ValueError` that says so."""

    def build(header: dict[str, Any], arrays: Arrays) -> Model:
        W, history = unpack_learned(arrays)
        return Model(W, strength=arrays.get("strength"), history=history, **{name: header[name] for name in SETTINGS})

    return read_archive(path, "model", build)


def pretrained(name: str) -> Model:
    """A shipped model: "photo" or "photo-convex" for images, "series" for any series, "steps" for levels that jump, or
    "volume" for stacks of frames or slices."""
    if name not in PRETRAINED:
        raise ValueError(f"There is no shipped model {name!r}. Choose from {', '.join(PRETRAINED)}.")
    with resources.as_file(resources.files("jax_blorc.models") / "shipped" / f"{name}.npz") as path:
        return load(path)
