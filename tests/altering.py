"""A solution's arrays by the names of the saved format, and solutions with some altered."""

from lpmdp.io.flat import flattened, unflattened
from lpmdp.mdp.model import opened
from lpmdp.results.evaluation import parts_of
from lpmdp.results.solution import with_parts


def arrays_of(solution):
    return flattened(parts_of(solution))[1]


def with_arrays(solution, **changes):
    parts = parts_of(solution)
    notes, arrays = flattened(parts)
    new = unflattened(opened(solution.mdp)[0], notes, arrays | changes, len(parts.rows))
    return with_parts(solution, behaviour=new.behaviour, duals=new.duals, edits=new.edits)
