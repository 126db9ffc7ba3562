"""Lines for the terminal. They may quote a file, so control codes are spelled out."""

import sys


def say(text: object, kind: str | None = None) -> None:
    """A result on standard output, or with a `kind` such as "note", a remark on standard error."""
    from ..io.console import printable  # Not at the top, so that --help does not wait for torch.

    stream, line = sys.stderr if kind else sys.stdout, " ".join(str(text).split())
    print(printable(f"{kind}: {line}" if kind else line, stream), file=stream)


class Remarks:
    """Notes and warnings, each said once however many trials give cause for it.

    Attributes:
        place: put before each remark, such as "trial 2: ".
    """

    def __init__(self) -> None:
        self.place = ""
        self._counts: dict[str, int] = {}
        self._topics: list[str] = []

    def note(self, text: str, topic: str | None = None) -> None:
        """Remarks on one `topic` count as one, whatever their figures."""
        self._remark("note", text, topic)

    def warn(self, text: str, topic: str | None = None) -> None:
        self._remark("warning", text, topic)

    def sum_up(self, trials: int) -> None:
        for topic in self._topics if trials > 1 else ():
            say(f"the remark on {topic} holds for {self._counts[topic]} of {trials} trials", "note")

    def _remark(self, kind: str, text: str, topic: str | None) -> None:
        key = topic or text
        self._counts[key] = self._counts.get(key, 0) + 1
        if self._counts[key] == 1:
            self._topics += [topic] if topic else []
            say(self.place + text if topic else text, kind)
