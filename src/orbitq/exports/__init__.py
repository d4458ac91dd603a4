"""A model's Markov chain in the formats of other tools."""
