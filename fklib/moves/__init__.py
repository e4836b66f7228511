"""Metropolis moves for every sampler: the proposals, their acceptance and their tuning."""

from fklib.moves._chain import ChainMoves
from fklib.moves._charts import Chart, Hierarchy, Level
from fklib.moves._jumps import FittedLaw
from fklib.moves._metropolis import accepts, tuned
from fklib.moves._renewal import Effort, Mixing, Proposals, Renewal
from fklib.moves._walks import dimension, random_walk, shape_of
