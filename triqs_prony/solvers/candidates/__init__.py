"""Step 1 of the quasi-particle solver: the causal candidates, and the rule that weighs them."""
