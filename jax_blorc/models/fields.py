"""What the functions behind `Model.__call__` read of a model."""

from typing import Any, Protocol

import numpy as np


class ModelFields(Protocol):
    """A pytree. `Model` says what each means."""

    @property
    def W(self) -> Any: ...

    @property
    def sigma(self) -> float: ...

    @property
    def patch(self) -> tuple[int, ...] | None: ...

    @property
    def stride(self) -> int: ...

    @property
    def iterations(self) -> int | None: ...

    @property
    def strength(self) -> np.ndarray | None: ...

    @property
    def multiscale(self) -> bool: ...

    @property
    def smoothing(self) -> float: ...

    @property
    def footprint(self) -> tuple[int, ...]: ...

    @property
    def axes(self) -> int: ...
