"""A real object: its nominal orbit, the offsets from it and their flow."""
