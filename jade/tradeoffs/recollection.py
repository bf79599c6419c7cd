"""A small finite space on the host, of which every evaluation is remembered.

The driver sees to it that the search is offered each point of such a space, if the budget lasts.
But survival may have dropped a point as crowded, and later kept one that it dominates. So in the
end each member is compared with all that is remembered, which costs no evaluation.
"""

import numpy as np

from jade.core.parts import Traits
from jade.models import HostModel
from jade.models.host import recall
from jade.models.host.host_model import MOST_POINTS
from jade.tradeoffs.groups import Group


def is_enumerable(model: Traits) -> bool:
    return isinstance(model, HostModel) and model.size <= MOST_POINTS


def undominated(model: HostModel, members: Group) -> Group:
    """The members, with each that a remembered point dominates replaced by one that none does."""
    remembered = recall.to_arrays(model)
    numbers = remembered["numbers"]
    if not len(numbers):
        return members
    with np.errstate(over="ignore"):
        known = remembered["values"].T.astype(members.values.dtype)
    count = model.constraints.further + 1
    feasible = (model.constraints.excess(known, np) <= 0).all(axis=0)
    feasible &= np.isfinite(known[:count]).all(axis=0)
    order = np.lexsort(known[:count])  # a point comes before all that it dominates
    order = order[feasible[order]]
    fun = known[:count, order]

    points, values = map(np.array, members)
    for member, own in enumerate(members.values[:count].T):
        dominating = order[(fun <= own[:, None]).all(axis=0) & (fun < own[:, None]).any(axis=0)]
        if len(dominating):
            points[:, member] = model.exact.from_numbers(numbers[dominating[0]], np)
            values[:, member] = known[:, dominating[0]]
    return Group._make([points, values])
