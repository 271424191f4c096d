"""Upgrades a document of format 2 to format 3. Frozen: it imports no class of ours."""

from .values import Json


def upgrade(document: Json) -> Json:
    """Format 2 stored the adaptive method as its settings, and inpainted otherwise."""
    frames = [frame | {"old_inpainting": True} for frame in document["frames"]]
    return document | {"frames": frames, "adaptive": False, "choices": [(), ()]}
