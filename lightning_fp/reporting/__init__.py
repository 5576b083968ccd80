"""A solution as a page, as figures, as text and as an ephemeris."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["figures"])[0]
