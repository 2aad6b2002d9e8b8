"""Measuring what the simulator only assumes, and writing a scenario that simulates the bench."""
