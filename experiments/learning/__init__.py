"""Learning through the layer, in a loop of one's own."""
