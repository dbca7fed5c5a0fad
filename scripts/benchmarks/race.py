"""Timing one piece of work through each of flextrain's interfaces, in turns with its peer."""

import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

# Does some work, and returns the seconds that count.
Timed = Callable[[], float]

COMMAND, RUST, PYTHON = "Command", "Rust", "Python"
INTERFACES = [COMMAND, RUST, PYTHON]
HEADER = f"| Work | Peer | Its time | {' | '.join(INTERFACES)} |\n" + "| --- " * 6 + "|"
LEAST_SECONDS = 0.2


def once(work: Callable[[], object]) -> Timed:
    def timed() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return timed


def warmed(work: Callable[[], object]) -> Timed:
    """The mean time of work that has been done before."""

    def timed() -> float:
        repeats = 1 + int(LEAST_SECONDS / once(work)())
        return sum(once(work)() for _ in range(repeats)) / repeats

    return timed


def output_of(*command: object, text: Path | None = None) -> str:
    words = [str(word) for word in command]
    given = text.read_bytes() if text else None
    done = subprocess.run(words, input=given, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed: {done.stderr.decode()}")
    return done.stdout.decode()


@dataclass
class Bench:
    """The programs under test, and a folder for their inputs."""

    binary: str
    example: str
    scratch: Path

    def output(self, *arguments: object) -> str:
        return output_of(self.binary, *arguments)

    def command(self, *arguments: object, text: Path | None = None) -> Timed:
        """A whole process, with its start."""
        return once(lambda: output_of(self.binary, *arguments, text=text))

    def library(self, *arguments: object) -> Timed:
        return lambda: float(output_of(self.example, *arguments))


def in_words(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e6 * seconds:.0f} µs"
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


@dataclass
class Race:
    work: str
    peer_name: str
    peer: Timed
    own: dict[str, Timed] = field(default_factory=dict)

    def row(self, rounds: int) -> str:
        """How many times as fast as the peer each interface is, as the median of the rounds."""
        times = [
            ({name: own() for name, own in self.own.items()}, self.peer()) for _ in range(rounds)
        ]
        ratios = {name: median(peer / own[name] for own, peer in times) for name in self.own}
        cells = [f"{ratios[name]:.3g}×" if name in ratios else "" for name in INTERFACES]
        peer_time = in_words(median(peer for _, peer in times))
        return f"| {self.work} | {self.peer_name} | {peer_time} | {' | '.join(cells)} |"
