"""One member's way through time: its steps, save times, jumps and doses."""
