"""From the name of a model to a plant, and what can be computed from any plant."""
