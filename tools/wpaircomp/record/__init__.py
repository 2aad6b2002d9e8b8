"""What is known of a run: its rounds, their tally, its notices and its folder."""
