"""The work of each step, as functions of what the steps before it found.

The estimators and the tuning tools both call these. Nothing here knows scikit-learn.
"""
