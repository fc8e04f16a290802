"""What every method is: a start, a step and a test under one loop."""

import abc
from typing import Any, ClassVar

from jax import Array

from jax_blorc.numerics.loops import iterate
from jax_blorc.solver.problem import Candidate, Problem, Warm


class Method(abc.ABC):
    """An algorithm for one `Problem`. The object never changes; all that does is in the state, a pytree."""

    name: ClassVar[str]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    def step_limit(cls, problem: Problem) -> int:
        """Several times what any solve needs that can converge."""
        return problem.max_iter

    @abc.abstractmethod
    def init(self, start: Warm | None) -> Any: ...

    @abc.abstractmethod
    def step(self, state: Any) -> Any: ...

    @abc.abstractmethod
    def unfinished(self, state: Any) -> Array:
        """Whether some signal has failed its test, and has iterations left."""

    @abc.abstractmethod
    def result(self, state: Any) -> Candidate: ...

    def run(self, start: Warm | None = None) -> Candidate:
        return self.result(iterate(self.unfinished, self.step, self.init(start), self.problem.linear))


class Start(abc.ABC):
    """A cheap iteration that gives ADMM its start. It need not converge: only ADMM judges its result."""

    resumes: ClassVar[bool]  # Whether it can use a warm start. If not, it runs only from cold.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abc.abstractmethod
    def run(self, start: Warm | None) -> tuple[Warm, Array]:
        """The start, and the iterations of ADMM for which it counts."""
