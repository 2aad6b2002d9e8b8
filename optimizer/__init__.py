"""Channels in, beams and powers out."""
