"""The implementations of the passes."""
