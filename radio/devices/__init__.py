"""Radios behind one small interface."""
