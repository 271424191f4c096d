"""Local covariances between channels, and the windows that they are measured in."""
