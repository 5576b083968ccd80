"""The probability of an event to a relative error, by weighting samples with the true density."""
