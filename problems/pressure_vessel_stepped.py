"""The pressure vessel made of stock plate, whose thickness comes in steps of 1/16 inch."""

import jade

from . import pressure_vessel as vessel

space = jade.Real(vessel.LOWER, vessel.UPPER, step=[0.0625, 0.0625, 0, 0])
problem = jade.Problem(vessel.cost, space, vessel.limits)

VARIABLES = vessel.VARIABLES
CONSTRAINTS = vessel.CONSTRAINTS
BEST_VALUE = 6059.714335
SOURCE = "SiC-PSO, as tabled by Ao and Chi (2010)"
