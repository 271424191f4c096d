"""The observed part of the sky, and how the rest is inpainted."""
