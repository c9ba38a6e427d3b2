"""The supply chain's parameters, and what follows from them alone."""

from dataclasses import dataclass
from itertools import compress

from lpmdp.errors import ModelError
from lpmdp.support import checks

STATE_NAMES = ("x", "y", "n", "transport_phase", "arrival_phase", "production_phase")
COST_MEASURES = {"waiting_cost": "orders", "holding_cost": "stock", "setup_cost": "setups"}

_CHECKS = {
    "arrival_rate": checks.positive,
    "production_rate": checks.positive,
    "waiting_cost": checks.non_negative,
    "holding_cost": checks.non_negative,
    "setup_cost": checks.non_negative,
    "order_quantity": checks.whole,
    "shipment_after": checks.whole,
    "discount_rate": checks.non_negative,
    "transport_phases": checks.whole,
    "arrival_phases": checks.whole,
    "production_phases": checks.whole,
}


@dataclass(frozen=True, kw_only=True)
class Parameters:
    arrival_rate: float
    production_rate: float
    waiting_cost: float
    holding_cost: float
    setup_cost: float
    order_quantity: int
    shipment_after: int
    discount_rate: float
    transport_rate: float | None = None
    transport_phases: int = 1
    arrival_phases: int = 1
    production_phases: int = 1
    lead_time: str = "demand"

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            object.__setattr__(self, name, check(name, getattr(self, name)))
        checks.choice("lead_time", self.lead_time, ("demand", "independent"))
        if self.transport_rate is not None:
            rate = checks.positive("transport_rate", self.transport_rate)
            object.__setattr__(self, "transport_rate", rate)
        elif self.transport_phases > 1:
            raise ModelError("transport_phases needs a transport_rate.")
        if self.discount_rate == 0 and instability(self):
            raise ModelError(
                f"discount_rate=0 asks for the long-run average cost, which is infinite: "
                f"{instability(self)}. Change that, or give a positive discount_rate."
            )
        if 0 < self.discount_rate < 1e-9 * clock_rate(self):
            raise ModelError(
                f"discount_rate={self.discount_rate:g} is lost to rounding beside event rates "
                f"that sum to {clock_rate(self):g}. Use 0 for the long-run average, or slow the "
                "fastest rate."
            )


def state_names(chain: Parameters) -> tuple[str, ...]:
    present = travel_phases(chain) > 0, chain.arrival_phases > 1, chain.production_phases > 1
    return (*STATE_NAMES[:3], *compress(STATE_NAMES[3:], present))


def prices(chain: Parameters) -> dict[str, float]:
    """The cost as a weight on each measure."""
    return {measure: getattr(chain, name) for name, measure in COST_MEASURES.items()}


def always_replenishes(chain: Parameters) -> bool:
    return chain.holding_cost == chain.setup_cost == 0 < chain.waiting_cost


def travel_phases(chain: Parameters) -> int:
    return 0 if chain.transport_rate is None else chain.transport_phases


def event_rates(chain: Parameters) -> dict[str, float]:
    """The rate of each clock; a clock of k phases ticks k times as fast."""
    rates = {
        "arrival": chain.arrival_phases * chain.arrival_rate,
        "production": chain.production_phases * chain.production_rate,
    }
    if chain.lead_time == "independent":
        rates["countdown"] = chain.arrival_rate
    if chain.transport_rate is not None:
        rates["transport"] = chain.transport_phases * chain.transport_rate
    return rates


def clock_rate(chain: Parameters) -> float:
    """The rate of the uniformized clock."""
    return sum(event_rates(chain).values())


def lead_demand(chain: Parameters) -> float:
    """The customer orders that arrive, on average, while a replenishment is open."""
    travel = chain.arrival_rate / chain.transport_rate if chain.transport_rate else 0
    return chain.shipment_after + travel


def instability(chain: Parameters) -> str | None:
    """Why orders pile up without bound under every policy, if they do."""
    if chain.arrival_rate >= chain.production_rate:
        return (
            f"arrival_rate ({chain.arrival_rate:g}) is not below production_rate "
            f"({chain.production_rate:g}), so orders pile up without bound"
        )
    if chain.order_quantity <= lead_demand(chain):
        transport = " plus the demand in transport" if chain.transport_rate else ""
        return (
            f"order_quantity ({chain.order_quantity}) is not above shipment_after{transport} "
            f"({lead_demand(chain):g}), so supply cannot keep up with demand"
        )
    return None
