"""A design's own bound on its sample time, which keeps a margin to instability."""

from controller_service.design import DesignHeader
from reactor_core.errors import BadInputError


def require_sample_time(design: DesignHeader, longest_s: float | None) -> None:
    if longest_s is not None and design.sample_time_s > longest_s:
        raise BadInputError(
            f"max_sample_time_s: this design tolerates a sample_time_s of at most "
            f"{longest_s:g} s, not {design.sample_time_s:g} s"
        )
