"""Four trusses whose bars come from a catalogue: `truss10`, `truss25`, `truss72` and `truss200`.

Each group of bars takes one area. The weight is minimised under limits on stress and displacement
in every load case, by linear statics, in inches, kips and pounds. `best_value` is the weight of the
design that is commonly quoted as the best published one. Each such design is feasible here, but
none was checked against a paper, and none is proven least.

For a variant, `truss(name).analyse` takes any areas. With the catalogue in another order, say:

    bridge = truss("truss10")
    shuffled = jnp.asarray(np.random.default_rng(0).permutation(bridge.catalogue))
    space = jade.Integer([0] * bridge.groups, len(shuffled) - 1)
    problem = jade.Problem.from_model(lambda i: bridge.analyse(shuffled[i.astype(int)]), space)
"""

from functools import cache
from importlib.resources import files
from json import loads
from typing import TYPE_CHECKING

import jade
from jade.support.checks import check_option

if TYPE_CHECKING:
    from .statics import Truss

NAMES = ["truss10", "truss25", "truss72", "truss200"]
SOURCE = "standard in the literature"


@cache
def truss(name: str) -> "Truss":
    """Return the structure behind a problem."""
    from .statics import Truss

    check_option("truss", name, NAMES)
    return Truss(loads(files(__name__).joinpath(f"{name}.json").read_text("utf-8")))


@cache
def load(name: str) -> tuple[jade.Problem, float]:
    """Return a problem and the weight of its published design."""
    structure = truss(name)
    space = jade.Choice(structure.catalogue, shape=structure.groups)
    problem = jade.Problem.from_model(structure.analyse, space)
    return problem, float(structure.unit_weights @ structure.published_design)
