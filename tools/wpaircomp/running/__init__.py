"""Running an experiment: its processes, its score and its folder."""
