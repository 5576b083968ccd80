"""What is to be solved: SDEs, initial densities, coordinate maps and path simulation."""
