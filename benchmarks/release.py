"""Today's speed beside that of release 1.0, in one run.

    python benchmarks/release.py [FOLDER]

FOLDER is a checkout of the release. Without it, the release is taken from this repository's history.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path

from timing import best_time, print_table

ROOT, RELEASE, ROUNDS = Path(__file__).parents[1], "81a420c", 5


@contextmanager
def environments():
    """The environments in which Python imports today's orbitq, and the release's."""
    with tempfile.TemporaryDirectory() as scratch:
        release = Path(sys.argv[1] if sys.argv[1:] else scratch)
        if not sys.argv[1:]:
            archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
            with tarfile.open(fileobj=BytesIO(archive)) as files:
                files.extractall(release, filter="data")
        yield [os.environ | {"PYTHONPATH": str(tree / "src")} for tree in (ROOT, release)]


def works():
    import cases
    import orbitq

    solved = {
        "M/M/3 retrial": cases.mm_retrial(3, 2 / 3, 0.5),
        "call center": orbitq.load("call_center"),
        "M/H2/5 retrial, slow retries": cases.h2_retrial(5, 0.9, 0.1),
        "M/H2/20 retrial": cases.h2_retrial(20),
        "M/M/100 retrial": cases.mm_retrial(100, 0.95, 1),
        "M/H2/50 retrial": cases.h2_retrial(50),
    }
    plain = cases.mm_retrial(5, 0.8, 1).model_copy(update={"orbit": None, "queue": orbitq.Queue()})
    simulated = {"M/M/5": plain, "M/M/5 retrial": cases.mm_retrial(5, 0.8, 0.5)}
    command = [sys.executable, "-m", "orbitq"]
    return {
        **{f"solve {name}": partial(orbitq.solve, each, tolerance=1e-6) for name, each in solved.items()},
        "sweep of 100 points": partial(orbitq.sweep, "call_center", over={"speed": "1:1.099:0.001"}, jobs=1),
        **{
            f"simulate {name}": partial(orbitq.simulate, each, horizon=1e6, seed=1, jobs=1)
            for name, each in simulated.items()
        },
        **{
            f"`orbitq {words}`": partial(subprocess.check_output, [*command, *words.split()])
            for words in ("--help", "solve call_center")
        },
    }


def serve():
    """Time each work whose name comes in."""
    known = works()
    for line in sys.stdin:
        print(best_time(known[line.strip()], repeats=100, budget=0.2)[0], flush=True)


def main():
    def seconds(worker, name):
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    rows, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with environments() as both:
        workers = [subprocess.Popen([sys.executable, __file__, "--serve"], env=env, **pipes) for env in both]
        for name in works():
            # The two take turns, so that a change in the machine's speed affects both.
            rounds = [[seconds(worker, name) for worker in workers] for _ in range(ROUNDS)]
            now, then = map(min, zip(*rounds, strict=True))
            rows.append((name, f"{1000 * now:.3g}", f"{now / then:.2f}"))
        for worker in workers:
            worker.communicate()
    print_table("Beside release 1.0", ("work", "ms", "over the release's time"), rows)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
