"""Results against the truth, their totals, and the error budget."""
