"""From the people needed in each interval to the number on each shift."""
