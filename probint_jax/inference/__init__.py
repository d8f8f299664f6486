"""Bayesian calibration. It imports nothing here, so that each part needs only its own extras."""
