"""From samples to an interval: control variates, means, spreads and the stopping rule."""
