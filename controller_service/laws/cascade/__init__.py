"""A cascade of two linear or fuzzy blocks, with a scheduled ceiling on the inner set-point."""
