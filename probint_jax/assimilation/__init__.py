"""An ensemble Kalman filter, whose forecasts carry the solver's error."""

from .assimilate import assimilate
