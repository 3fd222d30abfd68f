"""Settings for a specification that leaves them out."""

from collections.abc import Iterator

import numpy as np

from controller_service.design import DesignHeader
from controller_service.designs.defaults import Table, bandwidths
from reactor_core.models.analysis import OperatingPoint
from reactor_core.plant import Plant
from reactor_core.signals import by_name

_OUTPUT_WEIGHTS = (0.1, 0.01, 1.0, 0.001, 10.0, 100.0)
_INTEGRAL_TIMES = (2, 8)
"""In units of the plant's own time."""


def default_settings(design: DesignHeader, model: Plant, algorithm: str) -> Iterator[Table]:
    """Half of each range counts as 1."""
    errors = np.array([(high - low) / 2 for low, high in design.setpoints.values()])
    outputs = [(high - low) / 2 for low, high in design.outputs.values()]
    spans = np.array([by_name(model.measurements)[name].span for name in design.setpoints])
    upset = model.state_scale() * float((errors / spans).max())
    nominal = OperatingPoint(model.nominal_state(), model.nominal_input())
    speed = bandwidths(design, model, nominal)[0]
    for integral_time in _INTEGRAL_TIMES:
        scales = {
            "states": upset.tolist(),
            "errors": errors.tolist(),
            "integrals": (errors * integral_time / speed).tolist(),
            "outputs": outputs,
        }
        for output_weight in _OUTPUT_WEIGHTS:
            yield {
                "algorithm": algorithm,
                "uncertain": {},
                "scales": scales,
                "upset": upset.tolist(),
                "state_weight": 0.1,
                "output_weight": output_weight,
            }
