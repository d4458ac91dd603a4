"""The papers' approximations, for any process of the right shape."""
