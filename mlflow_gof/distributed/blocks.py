"""Python objects spread over the executors, which Spark holds as bytes and never looks into.

Rows would be converted on every way into and out of Python. Each step also gives a summary, and
summaries add up, so the driver never holds more than a few.

A step may be a closure. All that it names is sent to the executors, so it must not name ``self`` of
anything that holds a Spark table.
"""

from __future__ import annotations

import pickle
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import GofError, RowError
from ..models.loading import holding_models
from ..stats.sums import total
from .caching import cached

# Spark sends Python 10,000 rows at a time, however large, so blocks are cut into pieces. This size
# keeps a batch near 20 MB.
_PIECE_BYTES = 2048
# Each pickled block is preceded by its length, in this many bytes.
_LENGTH_BYTES = 8
# Summaries are first added up in this many tasks, which caps what the driver collects.
_MERGERS = 4
_SCHEMA = "piece binary, summary binary"

Step = Callable[[Any], tuple[Any, Any]]  # a block to a new one, or None, and to a summary
Reader = Callable[[Iterator[Any]], Iterable[Any]]  # a partition's Arrow batches to blocks


@dataclass(frozen=True)
class Blocks:
    """A Spark DataFrame, and the function that reads its partitions as blocks."""

    table: Any
    read: Reader
    caches: ExitStack

    def map(self, step: Step) -> tuple[Blocks, Any]:
        """Apply ``step`` to each block, and return the new blocks and the sum of the summaries.

        The new blocks are kept on the executors' disks.
        """
        from .shipping import shipped

        work = shipped(partial(_work, self.read, step))
        done = cached(self.table.mapInArrow(work, _SCHEMA), self.caches)
        summaries = done.where("summary is not null").select("summary")
        merged = summaries.repartition(_MERGERS).mapInArrow(shipped(_merge), _SCHEMA)
        summary = _sum_of(row["summary"] for row in merged.collect())
        if isinstance(summary, GofError):
            raise summary
        pieces = done.where("piece is not null").select("piece")
        return Blocks(pieces, _read_pieces, self.caches), summary

    def sum(self, summarise: Callable[[Any], Any]) -> Any:
        """Return the sum of ``summarise`` over the blocks."""
        return self.map(lambda block: (None, summarise(block)))[1]


def _sum_of(stored: Iterable[bytes]) -> Any:
    """Add up pickled summaries, or return the first that is an error."""
    result = None
    for summary in (pickle.loads(zlib.decompress(entry)) for entry in stored):
        if isinstance(summary, GofError):
            return summary
        result = total([result, summary])
    return result


def _work(read: Reader, step: Step, batches: Iterator[Any]) -> Iterator[Any]:
    """Apply ``step`` to a partition's blocks, and yield the new blocks and then one summary.

    A ``GofError`` becomes the summary, so that bad input gives a message in place of a failed Spark
    job.
    """
    summary = None
    try:
        with holding_models(most=sys.maxsize):  # each block meets every model
            for block in read(batches):
                new_block, block_summary = step(block)
                summary = total([summary, block_summary])
                if new_block is not None:
                    yield _as_pieces(new_block)
    except GofError as error:
        summary = (RowError if isinstance(error, RowError) else GofError)(str(error))
    if summary is not None:
        yield _as_summary(summary)


def _merge(batches: Iterator[Any]) -> Iterator[Any]:
    """Yield the sum of a partition's summaries."""
    yield _as_summary(_sum_of(entry.as_py() for batch in batches for entry in batch.column(0)))


def _as_summary(summary: Any) -> Any:
    """Return an Arrow batch of one row, which holds the summary pickled and compressed."""
    stored = pa.array([zlib.compress(pickle.dumps(summary), 1)], pa.binary())
    return pa.RecordBatch.from_arrays([pa.nulls(1, pa.binary()), stored], ["piece", "summary"])


def _as_pieces(block: Any) -> Any:
    """Return an Arrow batch that holds the block's length and pickle, cut into pieces."""
    content = pickle.dumps(block, pickle.HIGHEST_PROTOCOL)
    content = len(content).to_bytes(_LENGTH_BYTES, "little") + content
    ends = np.r_[np.arange(0, len(content), _PIECE_BYTES), len(content)].astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(content)]
    pieces = pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)
    gaps = pa.nulls(len(pieces), pa.binary())
    return pa.RecordBatch.from_arrays([pieces, gaps], ["piece", "summary"])


def _read_pieces(batches: Iterator[Any]) -> Iterator[Any]:
    """Yield the blocks that ``_as_pieces`` wrote, however Spark has batched their pieces."""
    waiting = bytearray()
    for batch in batches:
        if batch.num_rows == 0:
            continue
        pieces = batch.column(0).cast(pa.large_binary())
        ends = np.frombuffer(pieces.buffers()[1], np.int64)[pieces.offset :]
        waiting += memoryview(pieces.buffers()[2])[ends[0] : ends[len(pieces)]].cast("B")
        while len(waiting) >= _LENGTH_BYTES:
            end = _LENGTH_BYTES + int.from_bytes(waiting[:_LENGTH_BYTES], "little")
            if len(waiting) < end:
                break
            yield pickle.loads(waiting[_LENGTH_BYTES:end])
            del waiting[:end]
