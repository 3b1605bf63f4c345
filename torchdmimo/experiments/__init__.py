"""Private. From configs to runs: solve, sweeps, figures, training and their result files."""
