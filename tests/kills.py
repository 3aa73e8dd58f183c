"""Kills a steered run at random moments, and checks that nothing is lost: `python kills.py 200`."""

import json
import shutil
import sys
import threading
import time
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from launch import ROOT, kill, start
from runs import DT, assert_resumes, frames, read_csv, steered

SERIES = 10  # kills of one run; over many more steps the flow would magnify the round-off
RANKS = [1, 1, 1, 2, 2, 3]
MOMENTS = {"compiling": 0.1, "opening": 0.25, "stepping": 0.65}
MOST_CLAIMS = 3  # a kill in a compilation comes within so many new forms
PATIENCE = 280  # seconds for a run to reach its first step


class Job:
    """The run in `runs.py`, and what it has printed."""

    def __init__(self, ranks, out, cache):
        self.cache, self.lines = cache, []
        env = {"XDG_CACHE_HOME": str(cache)}
        self.process = start(ranks, ROOT / "tests" / "runs.py", out, 0, "steered", env=env)
        self.reader = threading.Thread(
            target=lambda: [*map(self.lines.append, self.process.stdout)]
        )
        self.reader.start()

    def said(self, word):
        return f"{word}\n" in self.lines

    def claims(self):
        """How many forms have been begun."""
        return len(list(self.cache.glob("fenics/*.c")))

    def wait(self, reached):
        deadline = time.monotonic() + PATIENCE
        while not (reached() or self.said("stepping")):
            assert self.process.poll() is None and time.monotonic() < deadline, "".join(self.lines)
            time.sleep(0.005)

    def end(self):
        alive = self.process.poll() is None
        kill(self.process)
        self.reader.join()
        self.process.wait()
        assert alive, "".join(self.lines)


def strike(job, out, moment, random):
    """Let the job reach about that moment."""
    if moment == "compiling":
        count = job.claims() + random.integers(MOST_CLAIMS) + 1
        job.wait(lambda: job.claims() >= count)
        time.sleep(random.uniform(0, 0.3))
    elif moment == "opening":
        before = changed(out / "run.json"), changed(out / "fields.pvd")
        job.wait(lambda: (changed(out / "run.json"), changed(out / "fields.pvd")) != before)
        time.sleep(random.uniform(0, 0.005))
    else:
        job.wait(lambda: False)
        time.sleep(random.uniform(0, 0.1))


def changed(path):
    with suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


def saved(out):
    """The time of the newest checkpoint."""
    manifests = out.glob("checkpoints/[0-9]*/checkpoint.json")
    return max((json.loads(path.read_text())["t"] for path in manifests), default=0)


def series(folder, random):
    """Kill one run again and again, then compare it with an unbroken one. Counts the kills."""
    out, cache, found = folder / "out", folder / "cache", Counter()
    (out / "fields").mkdir(parents=True)
    (out / "fields" / "000001_0.vtu").write_text("mine")
    between = random.choice(list(MOMENTS), SERIES - 2, p=list(MOMENTS.values()))
    for moment in ["compiling", *between, "stepping"]:
        before = saved(out)
        if moment == "compiling" and len(list(cache.glob("fenics/*.cached"))) > MOST_CLAIMS:
            shutil.rmtree(cache)
        job = Job(random.choice(RANKS), out, cache)
        try:
            strike(job, out, moment, random)
        finally:
            job.end()
        stale = job.claims() > len(list(cache.glob("fenics/*.cached")))
        draft = any(out.glob("checkpoints/unfinished-*"))
        found["in a compilation" if stale else "in a checkpoint" if draft else "elsewhere"] += 1
        assert saved(out) >= before and "damaged" not in "".join(job.lines)
        if saved(out):
            assert 0 <= read_csv(out)[1][-1, 0] - saved(out) <= DT and frames(out)[0] == 0
    before = saved(out)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is no checkpoint")
        assert assert_resumes(out, steered) == before
    assert (out / "fields" / "000001_0.vtu").read_text() == "mine"
    return found


if __name__ == "__main__":
    total, random = Counter(), np.random.default_rng()
    while total.total() < int(sys.argv[1]):
        with TemporaryDirectory() as folder:
            total += series(Path(folder), random)
        print(f"{total.total()} kills lost nothing: {dict(total)}", flush=True)
