"""The algorithms that draw from the posterior."""
