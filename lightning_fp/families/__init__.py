"""A solved family: its queries, its members as solutions, and parameters estimated from data."""
