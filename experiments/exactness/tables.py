"""The survey of real tables in their own units, each with an intercept and an added column such as a date.

The cost is compared with that of Clarabel, which gets the table standardised. The gradient of a random function of Ax,
in y and the weights, is compared with central differences in float64, where those show no kink.
"""

import collections
import functools
import itertools
import warnings
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets
from statsmodels import datasets as statsmodels

import jax_blorc as blorc
from experiments import common
from experiments.exactness.composite_problems import data_term
from experiments.exactness.large_problems import rounded

ROWS, FEATURES = 150, 10  # Drawn from each table, so that all problems of a kind share a compiled program.
COLUMNS = FEATURES + 2
GROUPS = np.arange(-1, COLUMNS - 1) // 3 + 1
# The mean and the standard deviation of the added column.
ADDED = {"year": (2015, 5), "pressure": (101_300, 800), "Unix time": (1.7e9, 1e7), "week": (1.7e9, 2e5)}
ADDED |= {"molar": (3e-9, 1e-9), "income": (5e4, 3e4)}
PENALTIES, DATAFITS = ("lasso", "fused", "groups", "bounded"), ("Quadratic", "Huber", "Quantile", "Logistic")
SETTINGS = ("float64 auto", "float64 portable", "float32 auto", "float32 portable")
ALLOWED_IN_COST, ALLOWED_IN_GRADIENT = {"float64": 1e-6, "float32": 1e-3}, 1e-2
COUNTS = ("problems", "flagged", "wrong", "gradient flagged", "gradients", "gradient wrong", "no reference")


class Table(NamedTuple):
    X: np.ndarray  # The first column is ones.
    y: np.ndarray
    weights: np.ndarray
    parameter: np.ndarray  # Of the data term.


@functools.cache
def real_tables() -> list[tuple[np.ndarray, np.ndarray]]:
    """Features, and a target."""
    tables = [datasets.load_diabetes(return_X_y=True, scaled=False)]
    for values in (datasets.load_breast_cancer().data, datasets.load_wine().data):
        tables.append((values[:, :-1], values[:, -1]))
    economy = statsmodels.macrodata.load_pandas().data
    return [*tables, (economy.drop(columns="realgdp").to_numpy(), economy["realgdp"].to_numpy())]


def rows_of(penalty: str) -> np.ndarray:
    """The first row is the intercept's, and gets no weight."""
    identity = np.eye(COLUMNS)
    return np.vstack([identity, np.diff(identity[1:], axis=0)]) if penalty == "fused" else identity


def drawn(penalty: str, datafit: str, index: int) -> Table:
    """Its numbers are those of float32. A third of the problems have a penalty that matches the columns' scales."""
    random = np.random.default_rng([PENALTIES.index(penalty), DATAFITS.index(datafit), index])
    features, target = real_tables()[index % len(real_tables())]
    rows, columns = random.permutation(len(target))[:ROWS], random.permutation(features.shape[1])[:FEATURES]
    (mean, deviation), added = random.choice(list(ADDED.values())), random.normal(size=ROWS)
    X = np.insert(features[np.ix_(rows, columns)], random.integers(FEATURES + 1), mean + deviation * added, axis=1)
    y = target[rows] + target.std() * (0.5 * added + 0.1 * random.normal(size=ROWS))
    force = y.std() if datafit in ("Quadratic", "Huber") else 1
    if datafit == "Logistic":
        y = 1.0 * (random.logistic(y, y.std()) > np.median(y))
    scales = X.std(axis=0) if index % 3 == 0 else np.full(FEATURES + 1, np.median(X.std(axis=0)))
    weights = np.concatenate([[0], scales, np.minimum(scales[1:], scales[:-1])])[: len(rows_of(penalty))]
    weights *= force * common.log_uniform(random, 1e-2, 30)
    parameter = 0.3 * force if datafit == "Huber" else random.uniform(0.2, 0.8)
    return Table(*(rounded(np.asarray(own)) for own in (np.insert(X, 0, 1, axis=1), y, weights, parameter)))


def solved(penalty: str, datafit: str, table: Table, options: blorc.Options) -> blorc.Solution:
    W = blorc.Grouped(rows_of(penalty), GROUPS) if penalty == "groups" else rows_of(penalty)
    bounds = (np.insert(np.zeros(COLUMNS - 1), 0, -np.inf), None) if penalty == "bounded" else None
    term = getattr(blorc.datafits, datafit)(*[table.parameter] * (datafit in ("Huber", "Quantile")))
    return blorc.solve(W, table.y, A=table.X, weights=table.weights, bounds=bounds, datafit=term, options=options)


class Reference:
    """In standardised variables, and in units of the target."""

    def __init__(self, penalty: str, datafit: str, table: Table) -> None:
        self.means, self.scales = table.X.mean(axis=0), table.X.std(axis=0)
        self.means[0], self.scales[0] = 0, 1
        self.unit, self.z = 1 if datafit == "Logistic" else table.y.std(), cvxpy.Variable(COLUMNS)
        force = self.unit if datafit in ("Quadratic", "Huber") else 1
        rows = (table.weights[:, None] * rows_of(penalty) / self.scales / force) @ self.z
        if penalty == "groups":
            rows = cvxpy.hstack([cvxpy.norm(rows[group == GROUPS]) for group in np.unique(GROUPS)])
        prediction = (table.X - self.means) / self.scales @ self.z
        losses = data_term(datafit, prediction, table.y / self.unit, float(table.parameter) / force)
        self.objective, self.least_cost = cvxpy.sum(losses) + cvxpy.norm1(rows), np.nan
        problem = cvxpy.Problem(cvxpy.Minimize(self.objective), [self.z[1:] >= 0] * (penalty == "bounded"))
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            except cvxpy.SolverError:
                return
        if self.z.value is not None:
            self.least_cost = float(self.objective.value)

    def excess_cost(self, x: np.ndarray) -> float:
        z = x.astype(float) * self.scales
        z[0] += self.means @ x.astype(float)
        self.z.value = z / self.unit
        return float(self.objective.value) / self.least_cost - 1


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _answer(penalty: str, datafit: str, method: Any, table: Table, cotangent: Any) -> Any:
    def loss(table: Table, probe: Any) -> tuple[Any, blorc.Solution]:
        solution = solved(penalty, datafit, table, blorc.Options(warn=False, probe=probe, method=method))
        return jnp.vdot(solution.x, cotangent), solution

    (gradient, failures), solution = jax.grad(loss, (0, 1), has_aux=True)(table, 0.0)
    return solution, gradient, failures


def answer(penalty: str, datafit: str, setting: str, table: Table, cotangent: np.ndarray) -> Any:
    precision, method = setting.split()
    with jax.enable_x64(precision == "float64"):
        arrays = jax.tree.map(lambda own: own.astype(precision), (table, cotangent))
        return jax.device_get(_answer(penalty, datafit, method, *arrays))


def differences(penalty: str, datafit: str, table: Table, cotangent: np.ndarray, direction: Table) -> float:
    """The derivative along `direction`, or NaN where the two sides disagree."""

    def loss(step: float) -> float:
        moved = Table(*(own + step * change for own, change in zip(table, direction, strict=True)))
        solution = answer(penalty, datafit, SETTINGS[0], moved, cotangent)[0]
        return solution.x @ cotangent if solution.converged else np.nan

    before, middle, after = map(loss, (-1e-4, 0, 1e-4))
    return (after - before) / 2e-4 if abs(after - 2 * middle + before) <= 1e-3 * abs(after - middle) else np.nan


def survey(penalty: str, datafit: str, indices: Any, settings: Any = SETTINGS) -> dict[str, dict[str, int]]:
    counts = {setting: collections.Counter(dict.fromkeys(COUNTS, 0)) for setting in settings}
    for index in indices:
        table, random = drawn(penalty, datafit, index), np.random.default_rng(index)
        cotangent = rounded(random.normal(size=ROWS) @ table.X)
        in_y = table.y.std() * random.normal(size=ROWS) * (datafit != "Logistic")
        direction = Table(0 * table.X, in_y, table.weights * random.normal(size=table.weights.shape), np.zeros(()))
        reference, slope = (
            Reference(penalty, datafit, table),
            differences(penalty, datafit, table, cotangent, direction),
        )
        for setting in settings:
            solution, gradient, failures = answer(penalty, datafit, setting, table, cotangent)
            shares = np.concatenate([gradient.y * direction.y, gradient.weights * direction.weights])
            is_judged = solution.converged and not failures and np.isfinite(slope)
            excess, error = reference.excess_cost(np.nan_to_num(solution.x)), abs(shares.sum() - slope)
            befell = {
                "problems": True,
                "flagged": not solution.converged,
                "wrong": solution.converged and excess > ALLOWED_IN_COST[setting[:7]],
                "gradient flagged": solution.converged and failures,
                "gradients": is_judged,
                "gradient wrong": is_judged and not error <= ALLOWED_IN_GRADIENT * np.linalg.norm([*shares, slope]),
                "no reference": np.isnan(reference.least_cost),
            }
            counts[setting].update(outcomes := [own for own in COUNTS if befell[own]])
            if faults := [own for own in outcomes if own not in ("problems", "gradients")]:
                print(f"{penalty}, {datafit}, {index}, {setting}: {faults}, excess cost {excess:.1e}", flush=True)
    return {setting: dict(own) for setting, own in counts.items()}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", type=int, default=30, help="of each penalty with each data term")
    parser.add_argument("--first", type=int, default=1000, help="the first problem; earlier ones are for tuning")
    parser.add_argument("--penalties", nargs="+", choices=PENALTIES, default=PENALTIES)
    parser.add_argument("--datafits", nargs="+", choices=DATAFITS, default=DATAFITS)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    arguments = parser.parse_args(argv)
    if arguments.quick:
        arguments.penalties, arguments.datafits, arguments.problems = ["lasso"], ["Quadratic"], 8
    indices, numbers = range(arguments.first, arguments.first + arguments.problems), {}
    for penalty, datafit in itertools.product(arguments.penalties, arguments.datafits):
        numbers[f"{penalty}, {datafit}"] = survey(penalty, datafit, indices, arguments.settings)
        jax.clear_caches()
    sums = {
        own: {key: sum(kind[own][key] for kind in numbers.values()) for key in COUNTS} for own in arguments.settings
    }
    common.report(arguments, "tables", numbers | {"all": sums})


if __name__ == "__main__":
    main()
