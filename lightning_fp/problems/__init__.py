"""What a user defines: an SDE, an initial density and charts, with their checks."""
