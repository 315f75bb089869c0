"""How long a run still has to go."""

from bisect import bisect_left

# Under this the pace is too uncertain to go by.
_LEAST_SECONDS = 1.5
_LEAST_SHARE = 0.01


class Clock:
    """Goes by the pace of the later two thirds of the time, since stages differ in theirs."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._fractions: list[float] = []
        self._end = 1.0

    def restart(self) -> None:
        """The time so far, as that of compiling, says nothing of the pace."""
        self._times, self._fractions = [], []

    def seconds_left(self, now: float, fraction: float, end: float = 1.0) -> float | None:
        """Until the share `end` is done. Work with another end has another pace."""
        if end != self._end:
            self.restart()
        self._end, fraction = end, min(fraction / end, 1)
        if not self._times or fraction != self._fractions[-1]:
            self._times.append(now)
            self._fractions.append(fraction)
        start = self._times[0]
        first = max(bisect_left(self._times, start + (now - start) / 3) - 1, 0)
        seconds, done = now - self._times[first], fraction - self._fractions[first]
        if (
            fraction == 1
            or now - start < _LEAST_SECONDS
            or done < _LEAST_SHARE * min(1, 10 / seconds)
        ):
            return None
        return (1 - fraction) * seconds / done


def in_words(seconds: float) -> str:
    return f"about {duration(seconds)} left"


def duration(seconds: float) -> str:
    if seconds < 55:
        return f"{max(round(seconds), 1) if seconds < 15 else 5 * round(seconds / 5)} s"
    if seconds < 5400:
        return f"{round(seconds / 60)} min"
    return f"{seconds / 3600:.1f} h"
