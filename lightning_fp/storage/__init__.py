"""Files: text, configs, saved tensors, and parts described as plain values."""
