"""A member's own past, and how its steps meet their delays."""
