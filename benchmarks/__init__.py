"""Benchmarks of jmfrtr beside its peers. docs/benchmarks.md lists the commands."""

from pathlib import Path

CACHE = Path(__file__).parent.parent / ".cache"
RESULTS = Path(__file__).parent / "results"
