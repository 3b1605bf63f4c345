"""What the ADCs do to the second moments of a Gaussian input."""
