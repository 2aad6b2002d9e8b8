"""Opening an experiment's nodes, feeding them readings, and scoring their rounds."""
