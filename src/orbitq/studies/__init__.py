"""Questions that take many solves. Each command is a subpackage, and they share the modules here."""
