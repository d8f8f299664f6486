"""The likelihood of the parameters, and the ways to account for the solver's noise in it."""
