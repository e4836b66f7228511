"""Filters on a model that has been twisted towards the data to come."""

from fklib.filtering.twisted._filter import TwistedRun, twisted_filter
from fklib.filtering.twisted._learning import learn_twists
from fklib.filtering.twisted._model import Twisted, Twists
