"""Mixed effects: finding them, and integrating them out."""
