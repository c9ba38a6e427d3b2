"""The supply chain's parameters, and what follows from them alone."""

from dataclasses import dataclass
from itertools import compress

from lpmdp.errors import ModelError
from lpmdp.support import checks

STATE_NAMES = ("x", "y", "n", "transport_phase", "arrival_phase", "production_phase")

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
        if self.discount_rate == 0 and self._instability:
            raise ModelError(
                f"discount_rate=0 asks for the long-run average cost, which is infinite: "
                f"{self._instability}. Change that, or give a positive discount_rate."
            )
        if 0 < self.discount_rate < 1e-9 * self._clock_rate:
            raise ModelError(
                f"discount_rate={self.discount_rate:g} is lost to rounding beside event rates "
                f"that sum to {self._clock_rate:g}. Use 0 for the long-run average, or slow the "
                "fastest rate."
            )

    @property
    def _state_names(self) -> tuple[str, ...]:
        present = self._travel_phases > 0, self.arrival_phases > 1, self.production_phases > 1
        return (*STATE_NAMES[:3], *compress(STATE_NAMES[3:], present))

    @property
    def _prices(self) -> dict[str, float]:
        """The cost as a weight on each measure."""
        return {"orders": self.waiting_cost, "stock": self.holding_cost, "setups": self.setup_cost}

    @property
    def _always_replenishes(self) -> bool:
        return self.holding_cost == self.setup_cost == 0 < self.waiting_cost

    @property
    def _travel_phases(self) -> int:
        return 0 if self.transport_rate is None else self.transport_phases

    @property
    def _event_rates(self) -> dict[str, float]:
        """The rate of each clock; a clock of k phases ticks k times as fast."""
        rates = {
            "arrival": self.arrival_phases * self.arrival_rate,
            "production": self.production_phases * self.production_rate,
        }
        if self.lead_time == "independent":
            rates["countdown"] = self.arrival_rate
        if self.transport_rate is not None:
            rates["transport"] = self.transport_phases * self.transport_rate
        return rates

    @property
    def _clock_rate(self) -> float:
        """The rate of the uniformized clock."""
        return sum(self._event_rates.values())

    @property
    def _lead_demand(self) -> float:
        """The customer orders that arrive, on average, while a replenishment is open."""
        travel = self.arrival_rate / self.transport_rate if self.transport_rate else 0
        return self.shipment_after + travel

    @property
    def _instability(self) -> str | None:
        """Why orders pile up without bound under every policy, if they do."""
        if self.arrival_rate >= self.production_rate:
            return (
                f"arrival_rate ({self.arrival_rate:g}) is not below production_rate "
                f"({self.production_rate:g}), so orders pile up without bound"
            )
        if self.order_quantity <= self._lead_demand:
            transport = " plus the demand in transport" if self.transport_rate else ""
            return (
                f"order_quantity ({self.order_quantity}) is not above shipment_after{transport} "
                f"({self._lead_demand:g}), so supply cannot keep up with demand"
            )
        return None
