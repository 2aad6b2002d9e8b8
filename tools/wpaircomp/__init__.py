"""Wirelessly powered over-the-air computation."""
