"""The exact oracle for semi-Markov models, finite horizons and totals. See exact.py."""

import itertools
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from exact import Exact, draw, fractions, minimise

import lpmdp

KINDS = ("durations", "discounts", "terminal", "horizon")


@dataclass
class Timed(Exact):
    """`options` are the further arguments of from_pairs."""

    options: dict

    def mdp(self):
        arrays = self.states, self.actions, self.costs, self.moves
        given = {"sense": self.sense, "measures": self.measures, "initial": self.initial}
        return lpmdp.MDP.from_pairs(*arrays, **given, **self.options)

    def summary(self, name):
        return (lpmdp.average if "durations" in self.options else lpmdp.total)(name)

    def plain(self):
        """The same optimum and totals from a model that the first oracle takes."""
        base = {name: getattr(self, name) for name in Exact.__dataclass_fields__}
        count, moves = len(self.initial), fractions(self.moves)
        amounts = {"": fractions(self.costs)} | {k: fractions(m) for k, m in self.measures.items()}
        if "durations" in self.options:
            # Schweitzer's transformation; the occupation becomes the share of time.
            times, own = fractions(self.options["durations"]), np.eye(count, dtype=int)[self.states]
            moves = own + (moves - own) * (times.min() / times)[:, None]
            amounts = {name: each / times for name, each in amounts.items()}
            return Exact(**base | _named(amounts) | {"moves": moves, "discount": None})
        # A row that sums to less than 1 ends the process, so the discount can go into the rows.
        factors = np.broadcast_to(self.options.get("discount", 1.0), len(moves))
        moves = moves * fractions(factors)[:, None]
        final = fractions(self.options.get("terminal_costs", np.zeros(count)))
        ends = np.isin(self.states, self.options.get("terminal", []))
        moves[ends] = 0
        amounts = {name: each * ~ends for name, each in amounts.items()}
        amounts[""] = amounts[""] + final[self.states] * ends
        if periods := self.options.get("horizon"):
            last = moves @ final
            amounts = {name: np.tile(each, periods) for name, each in amounts.items()}
            amounts[""][-len(last) :] += last
            moves = np.kron(np.eye(periods, k=1, dtype=int), moves)
            base["states"] = (self.states + count * np.arange(periods)[:, None]).ravel()
            base["initial"] = np.pad(self.initial, (0, count * (periods - 1)))
        return Exact(**base | _named(amounts) | {"moves": moves, "discount": 1})

    def chances(self, policy):
        """As `plain` counts them. All of a terminal state's pairs are alike there."""
        table = policy.to_numpy().reshape(-1, len(self.initial), policy.shape[1])
        chances = table[:, self.states, policy.columns.get_indexer(self.actions)]
        chances[:, np.isin(self.states, self.options.get("terminal", []))] = 1
        return fractions(chances.ravel()) * fractions(self.options.get("durations", 1))


def _named(amounts):
    return {"costs": amounts[""], "measures": {k: each for k, each in amounts.items() if k}}


def draw_timed(seed, kind, **options):
    model, rng = draw(seed, **options), np.random.default_rng([seed, 1])
    count, n_pairs = len(model.initial), len(model.states)
    ending = {
        "terminal": np.flatnonzero(rng.random(count) < 0.25).tolist(),
        "terminal_costs": rng.choice(model.costs, count) * rng.integers(0, 3, count),
    }
    times = rng.choice([0.25, 1, 1, 2, 3, 10], n_pairs) * 2.0 ** rng.choice([-20, 0, 0, 0, 20])
    times *= 2.0 ** rng.choice([-12, 0, 0, 0, 0, 0, 0, 12], n_pairs)
    further = {
        "durations": {"criterion": "average", "durations": times},
        "discounts": {"discount": rng.choice([0, 0.25, 0.5, 0.9, 0.9, 0.999, 0.999999], n_pairs)},
        "terminal": {"discount": model.discount or 0.75} | ending | {"terminal": [count - 1]},
        "horizon": {"horizon": int(rng.integers(1, 4)), "discount": rng.choice([1, 1, 0.5])}
        | ending,
    }
    return Timed(**vars(model), options=further[kind])


@dataclass
class Sum:
    """What one stationary policy does from one start: finite visits, and the cycles it stays in."""

    visits: np.ndarray
    cycles: list

    def total(self, amounts):
        """None where the sum is undefined."""
        amounts = fractions(amounts)
        ways = {np.sign(amounts @ each) for each in self.cycles if (amounts * each).any()}
        if not ways:
            return amounts @ self.visits
        return ways.pop() * np.inf if ways in ({1}, {-1}) else None


class Total(Timed):
    """By listing every deterministic policy. It knows nothing of end components."""

    def follow(self, chances, start):
        model = self.plain()
        mix = fractions(chances) * (np.arange(len(start))[:, None] == model.states)
        mix /= mix.sum(axis=1, keepdims=True)
        chain = mix @ model.moves
        reach = np.linalg.matrix_power(np.eye(len(start)) + (chain > 0), len(start)) > 0
        is_closed = ~(reach & ~reach.T).any(axis=1) & ~(reach & (chain.sum(axis=1) < 1)).any(axis=1)
        passing = np.eye(len(start), dtype=int) - (chain * ~is_closed[:, None]).T
        visits = minimise(0 * start, passing, fractions(start))
        cycles = []
        for members in np.unique(reach[is_closed & (visits > 0)], axis=0):
            matrix = np.vstack([np.eye(len(start), dtype=int) - chain.T, 1 * members, 1 * ~members])
            right = np.array([0] * len(start) + [1, 0])
            cycles.append(minimise(0 * start, matrix, right) @ mix)
        return Sum((visits * ~is_closed) @ mix, cycles)

    def sums(self, start):
        choices = [np.flatnonzero(self.states == state) for state in range(len(start))]
        ends = self.options["terminal"]
        choices = [each[:1] if state in ends else each for state, each in enumerate(choices)]
        pairs = np.arange(len(self.states))
        return [
            self.follow(1 * np.isin(pairs, each), start) for each in itertools.product(*choices)
        ]

    def best(self, start, bounds=()):
        """The least signed cost that policies come near: None if no policy has a finite one.

        It mixes deterministic policies, and adds rounds of any cycle that they can reach.
        """
        model, sign = self.plain(), 1 if self.sense == "min" else -1
        rows = [(model.measures[name], {"<=": 1, ">=": -1, "==": 0}[op]) for name, op, _ in bounds]

        def counts(found):
            if self.options["must_end"]:
                return not found.cycles
            is_met = all(
                (way * m * c < 0)[m * c != 0].all() for m, way in rows for c in found.cycles
            )
            return is_met and not any((model.costs * each).any() for each in found.cycles)

        usable = [each for each in self.sums(start) if counts(each)]
        if not usable:
            return None
        seen = sum(each.visits + sum(each.cycles) for each in usable) > 0
        everywhere = [each for state in np.eye(len(start)) for each in self.sums(state)]
        rounds = {tuple(c) for each in everywhere for c in each.cycles}
        ended = sum(each.visits + sum(each.cycles) for each in everywhere if counts(each)) > 0
        is_live = np.bincount(self.states, ended) > 0
        pairs = is_live[self.states] & ~(model.moves > 0)[:, ~is_live].any(axis=1)
        is_seen = np.bincount(self.states, seen) > 0
        for _ in start:
            is_seen |= (model.moves > 0)[pairs & is_seen[self.states]].any(axis=0)
        rounds = [c for c in map(np.array, rounds) if (pairs & is_seen[self.states])[c > 0].all()]
        columns = np.array([each.visits for each in usable] + rounds)
        # A vast but finite number of rounds stands for the unbounded case.
        matrix = np.zeros((len(bounds) + 2, len(columns) + len(bounds) + 1), dtype=object)
        matrix[0, : len(usable)], matrix[1, len(usable) : len(columns)], matrix[1, -1] = 1, 1, 1
        for k, (amounts, way) in enumerate(rows):
            matrix[2 + k, : len(columns)], matrix[2 + k, len(columns) + k] = columns @ amounts, way
        cost = np.append(sign * columns @ model.costs, [0] * (len(bounds) + 1))
        right = np.array([1, 10**80, *(Fraction(bound) for *_, bound in bounds)], dtype=object)
        if (point := minimise(cost, matrix, right)) is None:
            return None
        return -np.inf if cost @ point < -(10**50) else cost @ point


def draw_total(seed, **options):
    """Many pairs cost nothing, so that cycles of every kind turn up."""
    model, rng = draw(seed, **options), np.random.default_rng([seed, 2])
    count, n_pairs, sign = len(model.initial), len(model.states), 1 if model.sense == "min" else -1
    style = rng.choice(["as drawn", "positive", "whole", "free"], p=[0.25, 0.35, 0.25, 0.15])
    costs = {
        "as drawn": model.costs,
        "positive": sign * abs(model.costs),
        "whole": sign * rng.choice([-1.0, 1, 1, 2], n_pairs),
        "free": 0 * model.costs,
    }[style] * (rng.random(n_pairs) < rng.choice([0.4, 0.8]))
    measures = {
        name: (abs(each) if rng.random() < 0.7 else each) * (rng.random(n_pairs) < 0.7)
        for name, each in model.measures.items()
    }
    further = {
        "criterion": "total",
        "terminal": [count - 1] + [count - 2] * (count > 3),
        "terminal_costs": rng.choice([-2.0, -1, 0, 1, 3], count),
        "must_end": bool(rng.random() < 0.3),
    }
    return Total(**vars(replace(model, costs=costs, measures=measures)), options=further)
