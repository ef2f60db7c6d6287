"""The laws without PyMC: densities, normalizers, samplers, fits and elicitation."""
