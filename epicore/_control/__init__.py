"""Control problems and their solution."""
