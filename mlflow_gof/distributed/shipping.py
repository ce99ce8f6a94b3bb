"""Send work to executors that have neither this package nor access to the model's store."""

from __future__ import annotations

import hashlib
import io
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

from pyspark import cloudpickle

from ..tracking.bundle import source_files

Task = Callable[[Iterator[Any]], Iterator[Any]]


def zipped(files: Mapping[str, bytes]) -> bytes:
    """Return a zip archive of the files, which are given by name."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            # A fixed date keeps the bytes the same, so that executors can reuse what they unpacked.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@cache
def _package() -> bytes:
    return zipped({f"mlflow_gof/{name}": content for name, content in source_files().items()})


def shipped(task: Task) -> Task:
    """Wrap a task in a function that first puts this package on the executor's path.

    Spark pickles that function by value, and broadcasts it if it is large.
    """
    code = _package()
    file_name = f"mlflow_gof_{hashlib.sha256(code).hexdigest()[:12]}.zip"
    payload = cloudpickle.dumps(task)

    def run(batches: Iterator[Any]) -> Iterator[Any]:
        # Nothing here may refer to the package until it is on the path.
        import os
        import pickle
        import sys
        import tempfile

        if not any(entry.endswith(file_name) for entry in sys.path):
            spark_scratch = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
            path = os.path.join(tempfile.mkdtemp(dir=spark_scratch), file_name)
            with open(path, "wb") as file:
                file.write(code)
            sys.path.insert(0, path)
        yield from pickle.loads(payload)(batches)

    return run
