"""Models of the density and of its error, and the Fokker–Planck operator on them."""
