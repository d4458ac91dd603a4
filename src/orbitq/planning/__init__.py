"""From a log to a model, and from a forecast to a staffing plan."""
