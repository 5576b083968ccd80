"""Turns what users give into clean values, or into an error that names the cause."""
