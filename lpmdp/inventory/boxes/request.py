"""What is asked of the supply chain, whatever the box."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from lpmdp.errors import ModelError, unknown
from lpmdp.inventory.dynamics import Dynamics
from lpmdp.inventory.parameters import Parameters, state_names
from lpmdp.mdp import labels
from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.constraints import Constraint
from lpmdp.mdp.model import MeasureDefinition, with_measure
from lpmdp.support import checks
from lpmdp.support.checks import plain

TOLERANCE = 1e-6
LAST_X = 20


@dataclass(frozen=True)
class Request:
    chain: Parameters
    tolerance: float
    max_states: int
    last_x: int
    # Probabilities by state label.
    initial: Mapping[tuple[int, ...], float]
    constraints: tuple[Constraint, ...] = ()
    measures: Mapping[str, MeasureDefinition] = field(default_factory=dict)

    def __post_init__(self) -> None:
        chain = self.chain
        terms = [term for each in self.constraints for term in each.expression.terms]
        if not chain.discount_rate and any(term.measure == "setups" for term in terms):
            raise ModelError(
                "In the long run every policy places arrival_rate / order_quantity = "
                f"{chain.arrival_rate / chain.order_quantity:g} replenishments per unit time, "
                "so setups cannot be constrained. Change order_quantity instead."
            )

    @classmethod
    def of(
        cls,
        chain: Parameters,
        *,
        tolerance: float = TOLERANCE,
        last_x: int = LAST_X,
        max_states: int = checks.MAX_STATES,
    ) -> "Request":
        """The unconstrained optimum from the empty state."""
        return cls(chain, tolerance, max_states, last_x, initial_states(chain, None))

    @property
    def is_provable(self) -> bool:
        """Whether the bounds cover each state's value and action, not the objective alone."""
        return bool(self.chain.discount_rate) and not self.constraints

    def model(self, dynamics: Dynamics) -> tuple[Arrays, set[str]]:
        """The MDP in a box, and those of its measures that are conditions."""
        mdp, conditions = dynamics.mdp.starting_from(self.initial), {"stockout"}
        for name, definition in self.measures.items():
            if not (isinstance(definition, str) or callable(definition)) or name == "cost":
                raise ModelError(
                    f"The measure {name!r} needs a formula or a function of the state, "
                    "and a name other than 'cost'."
                )
            mdp, is_condition = with_measure(mdp, name, definition)
            conditions |= {name} if is_condition else set()
        return mdp, conditions


def initial_states(chain: Parameters, initial: object) -> dict[tuple[int, ...], float]:
    """`initial=` as probabilities by label. Variables that are left out are at their start."""
    names = state_names(chain)
    if initial is None or (
        isinstance(initial, Mapping) and all(isinstance(k, str) for k in initial)
    ):
        given = dict(initial or {})
        for name in given.keys() - set(names):
            raise unknown("state variable", name, names)
        initial = {tuple(given.get(name, 0) for name in names): 1.0}
    elif isinstance(initial, tuple | list):
        initial = {tuple(initial): 1.0}
    if not isinstance(initial, Mapping | pd.Series):
        raise ModelError(
            f"initial must be a state (x, y, n) or probabilities by state, not {initial!r}."
        )
    weights: dict[tuple[int, ...], float] = {}
    if isinstance(initial, pd.Series):
        initial = initial[initial != 0]
    for label, weight in initial.items():
        if not isinstance(label, tuple) or not 3 <= len(label) <= len(names):
            raise ModelError(f"{plain(label)!r} is not a state ({', '.join(names)}).")
        padded = label + (0,) * (len(names) - len(label))
        state = tuple(
            checks.whole(f"The initial {n}", v, least=0) for n, v in zip(names, padded, strict=True)
        )
        if checks.non_negative("An initial probability", weight):
            weights[state] = weights.get(state, 0.0) + weight
    if abs(sum(weights.values()) - 1) > labels.SUM_TOLERANCE:
        raise ModelError(f"The initial probabilities sum to {sum(weights.values()):.9g}, not 1.")
    return weights
