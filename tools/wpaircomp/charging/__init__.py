"""Power transfer that a meter measures: holding beams, finding them, and measuring rectifiers."""
