# The public names. `__init__.py` reads this list, and imports each on first use.
from . import plot as plot
from .analysis.crosscheck.agreement import CrossCheck as CrossCheck
from .analysis.crosscheck.agreement import cross_check as cross_check
from .analysis.policies import evaluate as evaluate
from .analysis.simulation import Simulation as Simulation
from .analysis.simulation import simulate as simulate
from .analysis.sweeps.scenarios import sweep as sweep
from .analysis.tradeoffs import frontier as frontier
from .errors import Error as Error
from .errors import InfeasibleError as InfeasibleError
from .errors import ModelError as ModelError
from .errors import ModelWarning as ModelWarning
from .errors import SolverError as SolverError
from .inventory.chain import SupplyChain as SupplyChain
from .inventory.result import SupplyChainSolution as SupplyChainSolution
from .io.drn import write_drn as write_drn
from .io.model_file import ModelFile as ModelFile
from .io.model_file import read_model as read_model
from .io.saved import load as load
from .io.saved import save as save
from .lp.pyomo.formulation import Formulation as Formulation
from .lp.pyomo.formulation import formulate as formulate
from .mdp.constraints import Constraint as Constraint
from .mdp.constraints import average as average
from .mdp.constraints import total as total
from .mdp.model import MDP as MDP
from .modelling.arrays import from_arrays as from_arrays
from .modelling.events import from_events as from_events
from .modelling.gymnasium import from_gymnasium as from_gymnasium
from .modelling.storm.reading import from_storm as from_storm
from .modelling.table import from_table as from_table
from .results.evaluation import Evaluation as Evaluation
from .results.solution import Solution as Solution
from .solving import solve as solve

__version__: str
