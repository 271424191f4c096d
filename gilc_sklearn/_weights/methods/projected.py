"""The default: remove the deprojected components, and then count the modes."""

from ..._algebra.subspace import Projected

Method = Projected
