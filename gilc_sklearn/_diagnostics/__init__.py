"""Whether the maps agree with their instrument, and self-calibration where not."""
