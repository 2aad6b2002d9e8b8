"""What makes the pictures and the notebook of the manual."""
