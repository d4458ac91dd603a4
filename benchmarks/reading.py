"""The time and memory that `fit` takes for a million rows in each format, beside those of the release.

    python benchmarks/reading.py [FOLDER]

FOLDER is a checkout of the release. Without it, the release is taken from this repository's history. A format
that the release cannot read is held against the release on the plain table. All the logs are simulated.
"""

import gzip
import os
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
import polars as pl

from planning import measure_fit, write_log
from timing import print_table

ROOT = Path(__file__).parents[1]
_RELEASE = "81a420c"
_ROWS = 1_000_000


def _stamp(seconds, pattern="%F %T"):
    return pl.from_epoch((seconds * 1000).cast(pl.Int64) + 1_741_564_800_000, "ms").dt.to_string(pattern)


def _calls():
    random = np.random.default_rng(2)
    served = random.random(_ROWS) < 0.9
    columns = {
        "at": np.cumsum(random.exponential(2, _ROWS)).round(),
        "wait": 1 + random.geometric(0.05, _ROWS),
        "talk": random.geometric(1 / 150, _ROWS) * served,
        "hold": random.choice([0, 0, 30], _ROWS) * served,
        "wrap": random.geometric(1 / 20, _ROWS) * served,
        "caller": 2_000_000_000 + random.integers(10**8, size=_ROWS),
    }
    return pl.DataFrame(columns).with_row_index("id")


def _write_parts(path):
    """A table that both versions read, though the release takes only the talk."""
    at, wait, talk, hold = map(pl.col, ("at", "wait", "talk", "hold"))
    _calls().select(
        "wait", "talk", "hold", "caller",
        call_id="id", start=_stamp(at), end=_stamp(at + wait + talk + hold), acw="wrap",
        status=pl.when(talk > 0).then(pl.lit("Answered")).otherwise(pl.lit("Abandoned")),
    ).write_csv(path)  # fmt: skip


def _write_records(path):
    """Asterisk's call records, quoted and with a header, and two legs to a call."""
    at, wait, talk = map(pl.col, ("at", "wait", "talk"))
    calls = _calls().head(_ROWS // 2)
    pl.concat([calls.with_columns(talk=talk * 0), calls]).sort("id", maintain_order=True).select(
        calldate=_stamp(at), src="caller", lastapp=pl.lit("Queue"), duration=wait + talk, billsec=talk,
        disposition=pl.when(talk > 0).then(pl.lit("ANSWERED")).otherwise(pl.lit("NO ANSWER")), uniqueid="id",
    ).write_csv(path, quote_style="non_numeric")  # fmt: skip


def _write_events(path):
    """Asterisk's queue_log."""
    at, wait, talk = map(pl.col, ("at", "wait", "talk"))
    events = (("ENTERQUEUE", at), ("CONNECT", at + wait), ("COMPLETECALLER", at + wait + talk))
    calls = _calls().filter(talk > 0).head(_ROWS // 3)
    rows = (
        calls.select(
            time=time.cast(int) + 1_741_564_800,
            line=pl.format(f"{{}}.1|help|NONE|{event}||{{}}", "id", "caller"),
        )
        for event, time in events
    )
    pl.concat(rows).sort("time").write_csv(path, include_header=False, separator="|", quote_style="never")


def _requests(template, pattern):
    """What writes a log of 1,000 requests a second, none of which waits at 100 workers."""

    def write(path):
        random = np.random.default_rng(3)
        times = {"at": np.cumsum(random.exponential(0.001, _ROWS)), "ms": random.geometric(1 / 30, _ROWS)}
        length = "ms" if "0.{}" not in template else pl.col("ms").cast(str).str.zfill(3)
        lines = pl.DataFrame(times).select(
            pl.format(template.replace("<", "{{").replace(">", "}}"), _stamp(pl.col("at"), pattern), length)
        )
        data = (lines.to_series().str.join("\n")[0] + "\n").encode()
        path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)

    return write


_ISO = "%FT%T%.3fZ"
_NGINX = _requests('192.0.2.1 - - [{}] "GET /a HTTP/1.1" 200 512 "-" "curl/8" 0.{}', "%d/%b/%Y:%T +0000")
_FILES = {
    "plain.csv": (lambda path: write_log(path, _ROWS), True),
    "parts.csv": (_write_parts, True),
    "asterisk.csv": (_write_records, True),
    "queue_log": (_write_events, False),
    "nginx.log": (_NGINX, False),
    "nginx.log.gz": (_NGINX, False),
    "envoy.log": (
        _requests('[{}] "GET /a HTTP/1.1" 200 - 0 512 {} - "-" "curl/8" "id" "svc" "-"', _ISO),
        False,
    ),
    "envoy.jsonl": (
        _requests('<"start_time":"{}","duration":{},"response_code":200,"response_flags":"-">', _ISO),
        False,
    ),
}


def _release(folder):
    if len(sys.argv) > 1 and Path(sys.argv[1]).is_dir():
        return Path(sys.argv[1])
    archive = subprocess.run(["git", "archive", _RELEASE, "src"], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def main():
    rows, before = [], {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours, theirs = (os.environ | {"PYTHONPATH": str(tree / "src")} for tree in (ROOT, _release(folder)))
        for file, (write, released) in _FILES.items():
            write(path := folder / file)
            now = measure_fit(path, ours)
            if released:
                before[file] = measure_fit(path, theirs)
            ratios = [now[place] / before.get(file, before["plain.csv"])[place] for place in (0, 1)]
            cells = [f"{now[0]:.1f} s", f"{now[1]:.0f} MB", "the same file" if released else "plain.csv"]
            rows.append(
                [file, *cells, *(f"{ratio:.2f}×" for ratio in ratios), "yes" if max(ratios) <= 2 else "NO"]
            )
            path.unlink()
    header = ("a million rows", "processor time", "memory", "release on", "time", "memory", "within 2×")
    print_table("Reading logs", header, rows)


if __name__ == "__main__":
    main()
