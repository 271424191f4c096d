"""From covariances to weights. Nothing here knows scikit-learn."""
