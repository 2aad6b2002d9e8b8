"""Scenario files: their keys, how they are read, and the experiment that they describe."""
