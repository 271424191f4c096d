"""Saved pipelines. docs/formats.md describes the format."""
