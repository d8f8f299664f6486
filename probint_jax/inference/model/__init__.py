"""The statistical model: parameters, priors, and how the data arise from a solution."""
