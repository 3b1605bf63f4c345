"""Private. Lightning modules, their data and their checkpoints."""
