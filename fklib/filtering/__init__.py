"""Particle filters."""

from fklib.filtering._adapted import fully_adapted
from fklib.filtering._bootstrap import Bootstrap
from fklib.filtering._checks import PredictiveCheck, predictive_check, simulated_data
from fklib.filtering._filter import particle_filter, particle_filters
from fklib.filtering._filter_run import FilterRun
from fklib.filtering._forecast import Forecast, forecast
from fklib.filtering._fused import FusedLoop, advance, program_of, step_of
from fklib.filtering._live import ParticleFilter
from fklib.filtering._loop import ForwardLoop, Selection, Step
from fklib.filtering._mckean import mckean_filter
from fklib.filtering._online_smoothing import SmoothedState, log_link
from fklib.filtering._options import Options, check_options
from fklib.filtering._predictions import Draws, ForecastSummary
from fklib.filtering._rao_blackwell import RaoBlackwellRun
from fklib.filtering._runs import Runs, run_filter
from fklib.filtering._tuning import TwoStageRun, filter_to_tolerance, two_stage_filter
from fklib.filtering.mixture import (
    AcceptRejectRun,
    ImportanceResamplingRun,
    accept_reject_filter,
    importance_resampling_filter,
)
from fklib.filtering.twisted import Twisted, TwistedRun, learn_twists, twisted_filter
from fklib.storage import old_paths
from fklib.variance import Summary

__all__ = [
    "AcceptRejectRun",
    "FilterRun",
    "Forecast",
    "ForecastSummary",
    "ImportanceResamplingRun",
    "ParticleFilter",
    "PredictiveCheck",
    "RaoBlackwellRun",
    "SmoothedState",
    "TwistedRun",
    "TwoStageRun",
    "accept_reject_filter",
    "filter_to_tolerance",
    "forecast",
    "fully_adapted",
    "importance_resampling_filter",
    "mckean_filter",
    "particle_filter",
    "particle_filters",
    "predictive_check",
    "twisted_filter",
    "two_stage_filter",
]


__path__.append(old_paths("filtering"))
