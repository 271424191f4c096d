"""From maps to needlet coefficients, and back to maps."""
