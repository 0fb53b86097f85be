"""The spike-and-slab regression, with its candidate terms, likelihoods and design effects."""
