"""A bridge's file: which of a PLC's tags stands for which of the plant's signals."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from reactor_core.errors import BadInputError, located, require_known
from reactor_core.files import FormatVersion, Number, Positive
from reactor_core.link import FLAG, Address, Demands, misfit
from reactor_core.link.tags import ServerTags, Tag
from reactor_core.signals import Signal
from reactor_core.system.network import check_link_url


class SensorTag(Tag):
    """Where a measurement goes, and how the PLC learns that it is bad."""

    bad_value: Annotated[float, Field(strict=True, allow_inf_nan=True)] = math.nan
    """Raw: it is written as it stands, with no scaling."""
    valid: Tag | None = None
    """A flag that is true while the measurement is good."""


class BridgeMap(ServerTags):
    format: FormatVersion = 1
    plc_url: Annotated[str, AfterValidator(check_link_url)]
    period_wall_s: Annotated[Number, Field(ge=0.005, le=10)] = 0.02
    timeout_wall_s: Annotated[Number, Field(ge=0.05, le=60)] = 1.0
    """For one request, to either side."""
    measurements: dict[str, SensorTag] = Field(default_factory=dict)
    setpoints: dict[str, Tag] = Field(default_factory=dict)
    inputs: dict[str, Tag] = Field(default_factory=dict)
    heartbeat: Tag | None = None
    """Gets the plant's time, by which the PLC can tell that the bridge is gone."""
    counter: Tag | None = None
    """Changes while the PLC's program runs. Its server may well answer while it does not."""
    stale_after_wall_s: Positive = 1.0

    @property
    def flags(self) -> dict[str, Tag]:
        return {name: tag.valid for name, tag in self.measurements.items() if tag.valid}

    def read_tags(self) -> list[Tag]:
        return [*self.inputs.values(), *filter(None, [self.counter])]

    def written_tags(self) -> list[Tag]:
        signals = [*self.measurements.values(), *self.setpoints.values()]
        return [*signals, *self.flags.values(), *filter(None, [self.heartbeat])]

    @model_validator(mode="after")
    def _fits_its_plc(self) -> Self:
        if not (self.measurements or self.inputs):
            raise ValueError("a bridge needs `measurements`, `inputs` or both")
        self.require_protocol_of(self.plc_url)
        written = {cell for tag in self.written_tags() for cell in self.address(tag).cells}
        for tag in self.read_tags():
            if written.intersection(self.address(tag).cells):
                raise ValueError(
                    f"an input or the counter would be read from {self.address(tag)}, which the "
                    "bridge itself writes"
                )
        return self

    def require_signals(
        self, measurements: Mapping[str, Signal], inputs: Mapping[str, Signal]
    ) -> None:
        for key, kind, known in (
            ("measurements", "measurement", measurements),
            ("setpoints", "measurement", measurements),
            ("inputs", "input", inputs),
        ):
            with located(key):
                require_known(kind, getattr(self, key), known)
        # The file states a register's type, so no change of the PLC could mend this.
        for address, demand in self.demands(measurements).items():
            if (at := address.register) and demand and not all(map(at.holds, demand)):
                raise BadInputError(f"{address}: {misfit(at.type, demand, at.holds)}")

    def demands(self, measurements: Mapping[str, Signal]) -> Demands:
        def ends(name: str, tag: Tag) -> tuple[float, float]:
            return tag.to_raw(measurements[name].low), tag.to_raw(measurements[name].high)

        demands: dict[Address, tuple[float, ...] | None] = {}
        for name, sensor in self.measurements.items():
            demands[self.address(sensor)] = (*ends(name, sensor), sensor.bad_value)
        for name, tag in self.setpoints.items():
            demands[self.address(tag)] = ends(name, tag)
        demands |= dict.fromkeys(map(self.address, self.flags.values()), FLAG)
        return demands | ({self.address(self.heartbeat): None} if self.heartbeat else {})
