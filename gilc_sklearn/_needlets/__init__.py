"""From maps to needlet coefficients, their local moments, and back to maps."""
