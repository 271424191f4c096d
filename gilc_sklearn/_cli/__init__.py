"""The gilc command."""
