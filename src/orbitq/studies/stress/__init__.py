"""`stress`: whether a model that is calm stays stuck after a shock."""
