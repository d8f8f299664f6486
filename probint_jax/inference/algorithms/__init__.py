"""The search for a mode, the samplers, and the posterior that they return."""
