"""One config's numbers: its draws, their optimum and its reception, in blocks over processes."""
