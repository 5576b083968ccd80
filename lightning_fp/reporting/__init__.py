"""A solution as a page, as figures and as text."""
