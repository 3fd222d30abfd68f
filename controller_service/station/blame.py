"""Finds the loop that keeps ending the control process, so that the others can run."""

from collections import Counter
from collections.abc import Iterable

from controller_service.step_mark import StepMark

_STRIKES = 2
"""Once may be chance: a signal from outside can land in any step."""


class Blame:
    def __init__(self, loops: Iterable[str]) -> None:
        self._marks = {name: StepMark.create() for name in loops}
        self._strikes: Counter[str] = Counter()

    @property
    def descriptors(self) -> dict[str, int]:
        """Of each loop's mark, for the control process to inherit."""
        return {name: mark.descriptor for name, mark in self._marks.items()}

    def culprit(self) -> str | None:
        """Ask once after each end of the control process."""
        for name, mark in self._marks.items():
            if mark.is_raised:
                mark.set(False)
                self._strikes[name] += 1
                return name if self._strikes[name] >= _STRIKES else None
        self._strikes.clear()
        return None

    def close(self) -> None:
        for mark in self._marks.values():
            mark.close()
