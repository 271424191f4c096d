"""Batched matrix algebra. Knows nothing of the sphere or of scikit-learn."""
