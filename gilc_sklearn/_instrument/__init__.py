"""Channels: their beams, units, bandpasses and responses to each emission."""
