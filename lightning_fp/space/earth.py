"""The Earth's constants, in SI units."""

EARTH_MU = 3.986004418e14  # In m³/s², from WGS 84.
EARTH_RADIUS = 6378137.0  # At the equator, in m, from WGS 84.
EARTH_J2 = 1.08262668e-3  # From EGM96.
EARTH_ROTATION = 7.292115146707e-5  # In rad/s: the rate of the IERS's Earth rotation angle.
