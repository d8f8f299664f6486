"""The posterior density over one flat vector, as compiled functions that the host evaluates."""
