"""Numerical methods that know nothing of an SDE: integrators, splines and polynomials."""
