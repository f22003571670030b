"""Step 1 of the quasi-particle solver: the families of causal models, and the choice among them."""
