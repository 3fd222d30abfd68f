"""Sliding mode on a substitute output, with an observer or with every state measured."""

from typing import Any

import numpy as np

from controller_service.design import Design
from controller_service.law import Findings, Law, Sample
from controller_service.laws.sliding_mode.certificate import check_service_form
from controller_service.laws.sliding_mode.forms import Feedback, PublishedForm, ServiceForm
from controller_service.laws.sliding_mode.gains import SlidingModeGains
from controller_service.laws.sliding_mode.observer import SlidingObserver
from controller_service.laws.sliding_mode.scope import find_scope
from controller_service.toolbox.sample_time import require_sample_time
from reactor_core.errors import BadInputError
from reactor_core.plant import Plant
from reactor_core.signals import Values


class SlidingMode(Law[SlidingModeGains, Any]):
    gains_schema = SlidingModeGains

    def __init__(self, design: Design, gains: SlidingModeGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        require_sample_time(design, gains.max_sample_time_s)
        self.scope = scope = find_scope(design, self.require_model(), gains.reference_input)
        self.observer = self._build_observer()
        self._form: ServiceForm | PublishedForm
        if gains.service:
            self._form = ServiceForm(gains, gains.service, scope, design.sample_time_s)
        elif gains.published and design.study:
            self._form = PublishedForm(gains, gains.published, scope)
        else:
            raise BadInputError("published: this form is not fit for service; set study = true")

    def start(self, sample: Sample) -> Any:
        return self._form.start(self._situation(sample))

    def step(self, state: Any, sample: Sample) -> tuple[Any, Values]:
        state, wanted = self._form.step(state, self._situation(sample))
        name = self.scope.output
        return state, {name: sample.reachable(name, self.limit(name, wanted))}

    def verify(self) -> Findings:
        if self.design.study or self.gains.service is None:
            return super().verify()
        self.require_claim("sampled_local_stability")
        return check_service_form(self.design, self.scope, self.gains, self.gains.service)

    def _situation(self, sample: Sample) -> Feedback:
        scope = self.scope
        known = sample.estimates if self.observer else sample.measurements
        return Feedback(
            np.array([known[name] for name in scope.states], dtype=np.float64),
            sample.measurements[scope.measurement],
            sample.setpoints[scope.measurement],
            sample.outputs[scope.output],
            self.interval_s(sample),
        )

    def _build_observer(self) -> SlidingObserver | None:
        scope, own = self.scope, self.gains.observer
        if own is None:
            if missing := [n for n in scope.states if n not in self.design.needed_measurements]:
                raise BadInputError(
                    f"observer: needs one, unless `measurements` lists {', '.join(missing)}"
                )
            return None
        if sorted(own.gains) != sorted(scope.states):
            raise BadInputError(f"observer.gains: needs one for each of {', '.join(scope.states)}")
        return SlidingObserver(
            scope.model,
            scope.row,
            tuple(own.gains[name] for name in scope.states),
            own.boundary_layer,
            own.warm_up_s,
            self.design.sample_time_s,
        )


LAW = SlidingMode
