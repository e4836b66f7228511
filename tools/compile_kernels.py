"""Compile the kernels of a plain filter, so that processes which start together do not each."""

import fklib as fk

model = fk.models.StochasticVolatility([0.2, -1.1, 0.4], rho=0.9, sigma=0.3, beta=1)
for collect in None, repr:  # The compiled loop, and the one in Python.
    fk.particle_filter(model, n_particles=200, collect=collect).mean()
