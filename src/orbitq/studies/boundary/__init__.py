"""`boundary`: the value of a parameter at which stability ends."""
