"""From a specification to a design, and from a design to a law that may run."""
