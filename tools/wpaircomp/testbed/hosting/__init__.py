"""Jobs, their hosts here and elsewhere, and collecting what they publish."""
