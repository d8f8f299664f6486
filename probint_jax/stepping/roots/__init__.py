"""Events, switches and the ends of slides, as the roots of functions along the path of a step."""
