"""Orbital mechanics: coordinates, elements and an orbit's SDE in any of them."""
