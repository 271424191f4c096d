"""A survey too large for memory, in overlapping tiles."""
