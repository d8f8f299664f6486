"""What one member runs: its job, its draws, its loop and its outputs."""
