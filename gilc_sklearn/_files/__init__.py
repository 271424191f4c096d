"""Reading and writing maps and tables. Knows nothing of the estimators."""
