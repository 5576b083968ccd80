"""The whole job behind `solve` and `lightning-fp run`."""
