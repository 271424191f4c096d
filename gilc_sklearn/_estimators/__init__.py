"""The scikit-learn estimators, one to a file, and what they share."""
