"""The loops in which methods and integrators are written, and the tables that they fill."""
