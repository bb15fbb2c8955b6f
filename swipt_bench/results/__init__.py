"""Episode scores, their storage, and their statistics."""
