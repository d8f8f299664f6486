"""A problem as the user states it, the structure of its state, and the field as a step sees it."""
