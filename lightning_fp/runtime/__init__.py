"""How work is carried out: a second core, time limits and progress."""
