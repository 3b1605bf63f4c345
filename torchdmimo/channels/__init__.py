"""Geometry, fading and channel files."""

from ._fading import correlated_rayleigh, local_scattering, noisy_estimate, rayleigh, rician
from ._geometry import arrival_angle, circle_cluster, path_gain, random_drop, rrh_grid, shadowing, square_cluster
