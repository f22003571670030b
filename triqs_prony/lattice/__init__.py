"""A self-energy on its lattice: the embedding, the sums over k, transport and quasi-particles."""
