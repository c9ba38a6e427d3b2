"""Tiny MDPs with entries of any size, and their answers in exact fractions."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

import lpmdp

DISCOUNTS = [0.5, 0.9, 0.999, 0.999999, None, None]
fractions = np.vectorize(Fraction, otypes=[object])


def minimise(cost, matrix, right):
    """x ≥ 0 with matrix x = right at the least cost, by Bland's rule; None if there is none."""
    rows, columns = matrix.shape
    turned = np.where(right < 0, -1, 1)[:, None] * np.column_stack([matrix, right])
    table = fractions(np.column_stack([turned[:, :-1], np.eye(rows), turned[:, -1]]))
    basis = list(range(columns, columns + rows))

    def pivot(row, column):
        table[row] /= table[row, column]
        for other in np.flatnonzero(table[:, column]):
            if other != row:
                table[other] -= table[other, column] * table[row]
        basis[row] = column

    def descend(prices):
        while (
            better := np.flatnonzero(prices[:columns] < prices[basis] @ table[:, :columns])
        ).size:
            column = better[0]
            rising = np.flatnonzero(table[:, column] > 0)
            pivot(min(rising, key=lambda r: (table[r, -1] / table[r, column], basis[r])), column)

    descend(np.array([0] * columns + [1] * rows, dtype=object))
    for row in range(rows):
        if basis[row] >= columns and table[row, -1]:
            return None
        if basis[row] >= columns and table[row, :columns].any():
            pivot(row, np.flatnonzero(table[row, :columns])[0])
    descend(np.append(cost, [0] * rows))
    point = np.zeros(columns + rows, dtype=object)
    point[basis] = table[:, -1]
    return point[:columns]


@dataclass
class Exact:
    """Probabilities are binary fractions, so that the floats that lpmdp gets are exact too."""

    states: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    moves: np.ndarray
    discount: float | None
    sense: str
    measures: dict
    initial: np.ndarray

    def mdp(self):
        criterion = {"discount": self.discount} if self.discount else {"criterion": "average"}
        arrays = self.states, self.actions, self.costs, self.moves
        options = {"sense": self.sense, "measures": self.measures, "initial": self.initial}
        return lpmdp.MDP.from_pairs(*arrays, **options, **criterion)

    def summary(self, name):
        return (lpmdp.total if self.discount else lpmdp.average)(name)

    def constraints(self, bounds):
        compare = {"<=": "__le__", ">=": "__ge__", "==": "__eq__"}
        return {name: getattr(self.summary(name), compare[op])(b) for name, op, b in bounds}

    def occupation(self, bounds=()):
        """The optimal occupation under (measure, operator, bound) rows; None if infeasible."""
        count, owner = len(self.states), 1 * (np.arange(len(self.initial))[:, None] == self.states)
        flow = owner - Fraction(self.discount or 1) * fractions(self.moves.T)
        right = fractions(self.initial)
        if not self.discount:
            flow, right = np.block([[flow, 0 * flow], [owner, flow]]), np.append(0 * right, right)
        matrix = np.zeros((len(flow) + len(bounds), flow.shape[1] + len(bounds)), dtype=object)
        matrix[: len(flow), : flow.shape[1]] = flow
        for k, (name, operator, bound) in enumerate(bounds):
            matrix[len(flow) + k, :count] = fractions(self.measures[name])
            matrix[len(flow) + k, flow.shape[1] + k] = {"<=": 1, ">=": -1, "==": 0}[operator]
            right = np.append(right, Fraction(bound))
        cost = np.zeros(matrix.shape[1], dtype=object)
        cost[:count] = fractions(self.costs) * (1 if self.sense == "min" else -1)
        point = minimise(cost, matrix, right)
        return None if point is None else point[:count]

    def optimum(self, bounds=()):
        """The optimum and the size of its terms."""
        visits, costs = self.occupation(bounds), fractions(self.costs)
        return (None, None) if visits is None else (costs @ visits, float(abs(costs) @ visits))

    def occupation_of(self, chances):
        """The occupation of a policy that gives each pair's probability."""
        mix = fractions(chances) * (np.arange(len(self.initial))[:, None] == self.states)
        mix /= mix.sum(axis=1, keepdims=True)
        alone = {"states": np.arange(len(mix)), "costs": np.zeros(len(mix))}
        return replace(self, moves=mix @ fractions(self.moves), **alone).occupation() @ mix

    def chances(self, policy):
        return np.array([policy.loc[pair] for pair in zip(self.states, self.actions, strict=True)])

    def random_bounds(self, rng):
        """Bounds at the totals of a random mixture of three policies, none of them a dear one."""
        visits = 0
        for share in (Fraction(1, 2), Fraction(3, 8), Fraction(1, 8)):
            whims = rng.random(len(self.states))
            if rng.random() < 0.7:
                whims += sum(
                    1e3 * (abs(each) > 1e5) for each in (self.costs, *self.measures.values())
                )
            visits = visits + share * replace(self, costs=whims, sense="min").occupation()
        bounds = []
        for name, amounts in self.measures.items():
            level = fractions(amounts) @ visits
            operator = rng.choice(["<=", ">=", "=="]) if float(level) == level else None
            operator = operator or rng.choice(["<=", "<=", ">=", ">=", "=="])
            bounds.append((name, str(operator), float(level)))
        return bounds


def draw(seed, *, n_measures=0, rare=True):
    """Ordinary entries in one unit, with a few from 1e-9 to 1e12 among them."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 6)
    pairs = [(s, a) for s in range(count) for a in range(rng.integers(1, 4))]
    moves, has_rare_moves = np.zeros((len(pairs), count)), rare and rng.random() < 0.25
    for row in moves:
        targets = rng.choice(count, rng.integers(1, 4))
        shares = np.diff(np.sort([0, *rng.integers(0, 17, len(targets) - 1), 16])) / 16
        if has_rare_moves and len(targets) > 1 and rng.random() < 0.4:
            shares = np.append([1 - 2.0**-30, 2.0**-30], 0 * shares[2:])
        np.add.at(row, targets, shares)

    def amounts():
        whole = rng.random() < 0.3
        entries = 1.0 * rng.integers(0, 4, len(pairs)) if whole else rng.uniform(-1, 5, len(pairs))
        odd = rng.random(len(pairs)) < rng.choice([0, 0.15, 0.15, 0.6])
        entries[odd] *= 10.0 ** rng.choice([-9, -6, 6, 9, 12, 12], odd.sum())
        return entries * (1 if odd.any() else 10.0 ** rng.choice([-9, 0, 0, 9]))

    initial = (
        np.eye(count)[0] if rng.random() < 0.6 else rng.multinomial(8, [1 / count] * count) / 8
    )
    sense = str(rng.choice(["min", "max"]))
    return Exact(
        *np.array(pairs).T,
        amounts() * (1 if sense == "min" else -1),
        moves,
        DISCOUNTS[rng.integers(len(DISCOUNTS))],
        sense,
        {f"m{k}": amounts() for k in range(n_measures)},
        initial,
    )
