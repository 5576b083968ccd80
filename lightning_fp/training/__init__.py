"""The Lightning side: modules, the data module and its sampler, losses and callbacks."""
