"""A dynamical model as a Functional Mock-up Unit."""
