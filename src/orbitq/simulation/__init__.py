"""Simulation: stations customer by customer, chains event by event, and the analysis of what they show."""
