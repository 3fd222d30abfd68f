"""Sugeno inference of order zero and one, for type-1 and interval type-2 rule bases."""

from controller_service.toolbox.fuzzy.batch import infer_batch
from controller_service.toolbox.fuzzy.inference import Sugeno, Weights
from controller_service.toolbox.fuzzy.rules import Footprint, Partition, RuleBase

__all__ = ["Footprint", "Partition", "RuleBase", "Sugeno", "Weights", "infer_batch"]
