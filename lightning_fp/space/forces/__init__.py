"""Forces on a satellite, from the point mass to the air and sunlight of a date."""
