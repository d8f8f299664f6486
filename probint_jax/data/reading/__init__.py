"""Reading observations from text files and DataFrames."""

from .read import read_observations
