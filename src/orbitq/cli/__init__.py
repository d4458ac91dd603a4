"""The `orbitq` command. It parses flags and prints; it holds no mathematics.

Each command is one module of a subpackage, with an `EXAMPLE` for its help, and is listed in `main`. It
imports the library inside its body, so that `--help` loads none of it.
"""
