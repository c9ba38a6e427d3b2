"""What sweep journals of version 1 digest for a large box's start: the bytecode of this text.

A sweep of a function that reads such an MDP resumes only while that digest stays the same. The
text is compiled, since bytecode differs between versions of Python, and is never run or changed.
"""

from types import CodeType

from lpmdp.inventory.dynamics import Box
from lpmdp.inventory.parameters import Parameters

_TEXT = '''import numpy as np
def with_start(mdp: MDP, chain: Parameters, box: Box) -> MDP:
    """The model of a large box, set to solve a smaller one first when it is itself solved."""
    roomy = min(box.max_stock, 2 * chain.order_quantity + 3 * chain._lead_demand)
    smaller = Box(max(box.max_orders // SHRINK, 1), max(box.max_stock // SHRINK, int(roomy)))
    if not (
        chain.discount_rate
        and worth_compiling(mdp.n_states)
        and count_states(chain, smaller) <= mdp.n_states / 4
    ):
        return mdp
    return replace(mdp, _proposal=partial(_from_box, chain, smaller))
def _from_box(chain: Parameters, box: Box, larger: MDP) -> Array:
    dynamics = Dynamics(chain, box)
    mdp = dynamics.mdp
    with many_solves():
        policy = optimize(with_start(mdp, chain, box), mdp.costs).policy
    return carried(dynamics, probabilities(mdp, policy), larger)
def carried(dynamics: Dynamics, chances: Array, larger: MDP) -> Array:
    """One box's policy, given by pair, carried to a larger box by the nearest state."""
    deciding = np.flatnonzero(np.diff(larger._offsets) == 2)
    variables = dict(zip(larger.states.names, larger.states.codes, strict=True))
    x, y, *phases = (
        variables[name][deciding].astype(np.int32) if name in variables else 0 * deciding
        for name in ("x", "y", "arrival_phase", "production_phase")
    )
    x = np.minimum(x, max(dynamics.box.max_orders - 3, 1))
    nearest = States(x, np.minimum(y, dynamics.box.max_stock), 0 * x, *phases)
    policy = larger._offsets[:-1].copy()
    policy[deciding] += chances[dynamics.offsets[dynamics.locate(nearest)] + 1] > 0.5
    return policy
'''


def released_contents(chain: Parameters, box: Box) -> list[object]:
    module = compile(_TEXT, "", "exec", dont_inherit=True, optimize=0)
    functions: dict[str, list[object]] = {
        code.co_name: [code, None, None, []] for code in module.co_consts if type(code) is CodeType
    }
    functions["carried"].append({})
    functions["with_start"].append({"SHRINK": 3, "_from_box": functions["_from_box"]})
    functions["_from_box"].append({name: functions[name] for name in ("carried", "with_start")})
    return [functions["_from_box"], (chain, box), {}]
