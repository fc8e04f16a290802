"""What was learned, as the named arrays of a file, and back. docs/formats.md lists the names."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jax_blorc.learning.loop import History
from jax_blorc.numerics.arrays import as_floats
from jax_blorc.operators.combined import Grouped, Stacked
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.operators.regularizers.differences import Differences
from jax_blorc.operators.sparse import Sparse, bcoo
from jax_blorc.reweighting.deep_map import LAYERS, DeepMap, checked_dilations
from jax_blorc.reweighting.filters import unwrapped
from jax_blorc.reweighting.reweighted import Map, Reweighted
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.reweighting.weight_map import WeightMap
from jax_blorc.storage.archive import Arrays

Members = Mapping[str, Any]


def pack_learned(W: Any, history: History | None) -> Arrays:
    scheme = as_scheme(W)
    arrays: dict[str, Any] = {}
    for name, operator in scheme.operators().items():
        arrays |= _under(name, _pack_operator(operator))
    if isinstance(scheme, Reweighted):
        arrays["maps.sigma"] = scheme.sigma
        for index, weight_map in enumerate(scheme.maps):
            arrays |= _under(f"maps.{index}", _pack_map(weight_map))
    if history is not None:
        arrays |= _under("history", history._asdict())
    # NumPy cannot read JAX's bfloat16 back, and float32 holds it exactly.
    return {name: np.asarray(a, np.float32 if np.asarray(a).dtype.kind == "V" else None) for name, a in arrays.items()}


def unpack_learned(arrays: Arrays) -> tuple[Any, History | None]:
    history = History(*(arrays[f"history.{name}"] for name in History._fields)) if "history.loss" in arrays else None
    # `jnp.asarray` would compile a copy for each shape.
    arrays = {name: jax.device_put(a) if a.dtype == np.float32 and a.ndim > 1 else a for name, a in arrays.items()}
    W = unwrapped(_unpack_operator("W", arrays))
    if "maps.sigma" not in arrays:
        return W, history
    count = max(sum(name.endswith(".emit") for name in arrays), 1)
    maps = tuple(_unpack_map(_within(f"maps.{index}", arrays)) for index in range(count))
    scheme = Reweighted(W, unwrapped(_unpack_operator("sensors", arrays)), maps, float(arrays["maps.sigma"]))
    scheme.check()
    return scheme, history


def _pack_operator(W: Regularizer) -> Members:
    if hasattr(W, "stored"):  # The hook of a user's own W.
        return W.stored()
    match W:
        case Convolution():
            return {"filters": W.filters} | ({"zero_mean": np.True_} if W.zero_mean else {})
        case Differences():
            return {"weight": W.weight, "axes": W.axes}
        case Sparse():
            return {"values": W.values, "indices": W.as_bcoo().indices, "shape": np.array(W.size)}
        case Dense():
            return {"matrix": W.matrix}
        case Grouped():
            labels = {} if W.groups is None else {"groups": W.groups}
            return labels | _under("grouped", _pack_operator(as_regularizer(W.W)))
        case Stacked():
            parts = enumerate(map(_pack_operator, W.parts))
            return {f"parts.{index}.{name}": array for index, part in parts for name, array in part.items()}
    raise TypeError(
        f"A {type(W).__name__} cannot be saved in jax_blorc's files, which hold no code. "
        "Save jax.tree.leaves of it, and rebuild it with jax.tree.unflatten."
    )


def _unpack_operator(name: str, arrays: Members) -> Regularizer:
    own = _within(name, arrays)
    if _within("grouped", own):
        return Grouped(_unpack_operator(f"{name}.grouped", arrays), own.get("groups")).checked()
    if parts := list(itertools.takewhile(lambda index: _within(f"parts.{index}", own), itertools.count())):
        return Stacked(*(_unpack_operator(f"{name}.parts.{index}", arrays) for index in parts)).checked()
    if "filters" in own:
        return Convolution(own["filters"], bool(own.get("zero_mean", False))).checked()
    if "axes" in own:
        return Differences.of(own["axes"].item(), own["weight"])
    if "values" in own:
        return as_regularizer(bcoo(own["values"], own["indices"], own["shape"].tolist()))
    if "matrix" in own:
        return Dense.of("W", own["matrix"])
    raise KeyError(name)


def _pack_map(weight_map: Map) -> Members:
    if isinstance(weight_map, WeightMap):
        return weight_map._asdict()
    return {name: getattr(weight_map, name) for name in LAYERS} | {"dilations": np.array(weight_map.dilations)}


def _unpack_map(own: Members) -> Map:
    if "dilations" not in own:
        return WeightMap(*(Dense.of(name, own[name]).matrix for name in WeightMap._fields))
    layers = {name: as_floats(name, own[name]) for name in LAYERS}
    return DeepMap(**layers, dilations=checked_dilations(own["dilations"]))


def _under(prefix: str, arrays: Members) -> dict[str, Any]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _within(prefix: str, arrays: Members) -> dict[str, Any]:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}
