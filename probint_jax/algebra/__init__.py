"""The equations of an implicit step: Newton's method, the right root, and linear solves."""
