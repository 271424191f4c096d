"""Harmonics, windows and the bands' own grids. Knows no pixelisation."""
