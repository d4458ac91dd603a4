"""The log of customers, written as the run goes on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq.errors import InputError
from orbitq.files import PathLike, replacing
from orbitq.simulation.station.records import OUTCOMES, PRESENT

if TYPE_CHECKING:
    import polars

_ROWS_AT_ONCE = 200_000


class Logbook:
    """Appends CSV to `target`, or with a `folder`, writes pieces of Parquet there to be joined in the end."""

    def __init__(
        self,
        target: Path,
        folder: Path | None,
        streams: Sequence[str],
        ticks: float,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._folder, self._streams, self._ticks, self._rng = (
            target,
            folder,
            streams,
            ticks,
            rng,
        )
        self._held: list[tuple[int, Any]] = []
        self._rows = self._pieces = 0

    def take(self, run: int, entries: list[Any]) -> None:
        """Empty a list of a path's entries into the log."""
        self._held += [(run, each) for each in entries]
        self._rows += sum(len(each) + 20 for each in entries)
        entries.clear()
        if self._rows > _ROWS_AT_ONCE:
            self._write()

    def close(self) -> None:
        import polars as pl

        if self._held:
            self._write()
        if self._folder is not None:
            pieces = [self._folder / str(piece) for piece in range(self._pieces)]
            pl.scan_parquet(pieces, glob=False, hive_partitioning=False).sink_parquet(self._target)

    def _write(self) -> None:
        frame = self._frame()
        if self._folder is not None:
            frame.write_parquet(self._folder / str(self._pieces), compression="lz4")
        else:
            with open(self._target, "ab") as file:
                # Without a byte-order mark, Excel garbles any name that is not ASCII.
                mark = not self._pieces and not "".join(self._streams).isascii()
                frame.write_csv(file, include_header=not self._pieces, include_bom=mark)
        self._held, self._rows, self._pieces = [], 0, self._pieces + 1

    def _frame(self) -> "polars.DataFrame":
        import polars as pl

        runs, parts = zip(*self._held, strict=True)
        rows = np.concatenate(parts)
        started = np.where(rows["services"] > 0, rows["started"], np.nan)
        columns = {
            "run": np.repeat(runs, [len(part) for part in parts]) + 1,
            "customer": rows["serial"],
            "stream": pl.Series([None, *self._streams], dtype=pl.String).gather(rows["stream"] + 1),
            "arrival": rows["born"] / self._ticks,
            "start": started / self._ticks,
            "departure": np.where(rows["outcome"] == PRESENT, np.nan, rows["left"]) / self._ticks,
            "wait": (started - rows["born"]) / self._ticks,
            # The retries that were skipped as futile are Poisson, given the history.
            "retries": rows["retries"] + self._rng.poisson(np.clip(rows["futile"], 0, 1e18)),
            "services": rows["services"],
            "outcome": pl.Series(OUTCOMES).gather(rows["outcome"]),
        }
        return pl.DataFrame(columns, nan_to_null=True)


def check_log(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: the log's name must end in .csv or .parquet.")


@contextmanager
def keeping_log(
    path: PathLike, streams: Sequence[str], ticks: float, key: Sequence[int]
) -> Iterator[Logbook]:
    """A logbook whose file appears, whole, only if the block ends well."""
    with replacing(path) as scratch, TemporaryDirectory(prefix=".", dir=scratch.parent) as folder:
        pieces = Path(folder) if Path(path).suffix.lower() == ".parquet" else None
        logbook = Logbook(scratch, pieces, streams, ticks, np.random.default_rng(key))
        yield logbook
        logbook.close()
