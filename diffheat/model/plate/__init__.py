"""A plane body, given by its outline and its holes."""
