"""The fused CPU engine. Importing its modules loads Numba, so they are imported on first use."""
