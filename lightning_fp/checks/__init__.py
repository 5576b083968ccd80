"""How close a density is to the truth: references, measures and the audit of the bounds."""
