"""The search for the best point, and the profiles around it."""
