"""Collisions and avoidance burns as text, tables, figures and pages."""
