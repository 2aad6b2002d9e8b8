"""Run folders: writing them, and all that is done with one afterwards."""
