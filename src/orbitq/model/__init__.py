"""The statement of a system: expressions, laws, stations and chains, and their files."""
