"""Geometry and transforms on the sphere. The only place that imports ducc0."""
