"""The environment that a corrected model asks for: the original's, and what the correction imports.

MLflow would describe the environment of the job that logs it, which may be unable to run the
original at all.
"""

from __future__ import annotations

import os
import platform
import re
import shutil
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from mlflow.models import Model
from packaging.utils import canonicalize_name
from packaging.version import Version

from ..errors import examples, warn

_REQUIREMENTS, _CONDA, _PYTHON_ENV = "requirements.txt", "conda.yaml", "python_env.yaml"
_LOCK = "uv.lock"
_UV_FILES = (_LOCK, "pyproject.toml", ".python-version")
_OLDEST_PYTHON = (3, 10)  # that runs the correction's code


def take_over_environment(original: Path, folder: Path, needed: Iterable[str]) -> str:
    """Rewrite the environment files in ``folder``, and return the version of Python in them.

    The original's pins win. Each ``needed`` package that it does not name is added.
    """
    flavor, needed = Model.load(original).flavors["python_function"], list(needed)
    files = flavor.get("env") or {}
    files = files if isinstance(files, dict) else {"conda": files}  # MLflow 1 knew only conda
    conda = _yaml(original / files.get("conda", _CONDA))
    python_env = _yaml(original / files.get("virtualenv", _PYTHON_ENV))
    conda_packages = [item for item in conda.get("dependencies", ()) if isinstance(item, str)]
    sections = [item for item in conda.get("dependencies", ()) if isinstance(item, dict)]
    conda_pip = [line for section in sections for line in section.get("pip") or ()]
    has_requirements = (original / _REQUIREMENTS).exists()
    pip = _lines(original / _REQUIREMENTS) if has_requirements else conda_pip

    asked = str(python_env.get("python") or flavor.get("python_version") or "")
    python = _usable_python(asked)
    if python != asked or "python" not in _names(conda_packages):
        others = [item for item in conda_packages if _names([item]) != {"python"}]
        conda_packages = [f"python={python}", *others]
    if "pip" not in _names(conda_packages):
        conda_packages.append("pip")

    from_file = f"-r {_REQUIREMENTS}"
    listed = list(python_env.get("dependencies") or ())
    shipped = list(_shipped_files([*pip, *conda_pip, *listed], original, set()))
    for path in shipped:
        _copy(path, folder / path.relative_to(original))
    (folder / _REQUIREMENTS).write_text("\n".join([*pip, *_added(pip, needed)]), "utf-8")
    if from_file not in listed:
        listed += _added(listed, needed) if listed else [from_file]
    _write_yaml(folder / _PYTHON_ENV, {**python_env, "python": python, "dependencies": listed})
    conda_pip = conda_pip or pip
    conda_pip = [*conda_pip, *_added([*conda_packages, *conda_pip], needed)]
    conda = {"name": "mlflow-env", "channels": ["conda-forge"], **conda}
    _write_yaml(folder / _CONDA, {**conda, "dependencies": [*conda_packages, {"pip": conda_pip}]})

    keeps_lock = python == asked and _has_usable_lock(original, needed)
    for name in _UV_FILES:
        (folder / name).unlink(missing_ok=True)
        if keeps_lock and (original / name).exists():
            _copy(original / name, folder / name)
    return python


def admits(folder: Path, package: str, version: str) -> bool:
    """Return whether a model's requirements allow ``package`` at ``version`` or a later one."""
    lines = (line for line in _lines(folder / _REQUIREMENTS) if _names([line]) == {package})
    bounds = [bound for line in lines for bound in re.findall(r"(==|<=|<)\s*(\d+(?:\.\d+)*)", line)]
    least = Version(version)
    return all(Version(v) > least or (Version(v) == least and sign != "<") for sign, v in bounds)


def _usable_python(asked: str) -> str:
    """Return the version of Python asked for, or the running one if that is too old or unknown."""
    numbers = tuple(map(int, re.findall(r"\d+", asked)[:2]))
    if numbers >= _OLDEST_PYTHON:
        return asked
    if numbers:
        warn(
            f"The original asks for Python {asked}, and a correction needs 3.10 or later. The "
            f"corrected model asks for {platform.python_version()}, in which it was tried. Check "
            "that the original's requirements can be installed there."
        )
    return platform.python_version()


def _added(lines: Iterable[str], needed: list[str]) -> list[str]:
    """Return a requirement for each needed package that the lines do not name."""
    named = _names(lines)
    # Beside someone else's pins an exact version could conflict, so only the major one is bound.
    return [f"{n}<{int(metadata.version(n).split('.')[0]) + 1}" for n in needed if n not in named]


def _names(lines: Iterable[str]) -> set[str]:
    """Return the packages that pip's or conda's lines name. Either kind of MLflow serves."""
    matches = (re.match(r"\s*(?:[\w-]+::)?(\w[\w.-]*)", line) for line in lines)
    return {canonicalize_name(match[1]).removesuffix("-skinny") for match in matches if match}


def _shipped_files(lines: Iterable[str], original: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the original's files that the lines name, such as wheels and constraints."""
    for line in lines:
        line = re.sub(r"(^|\s)#.*", "", line).strip()
        ((option, target), *_) = re.findall(r"(--[\w-]+|-\w)?[\s=]*(.*)", line)
        target = re.sub(r"^.*@\s*(file:)?|\[.*\]|;.*|\s--hash.*", "", target).strip()
        path = original / target
        is_path = bool(option) or "/" in target or target.endswith((".whl", ".gz", ".zip"))
        is_inside = path.is_relative_to(original) and ".." not in Path(target).parts
        if not (target and is_path and is_inside and os.path.exists(path)) or path in seen:
            continue
        seen.add(path)
        if path == original:  # as in --find-links .
            yield from (file for kind in ("*.whl", "*.tar.gz") for file in path.glob(kind))
            continue
        yield path
        if option in ("-r", "-c", "--requirement", "--constraint"):
            yield from _shipped_files(_lines(path), original, seen)


def _has_usable_lock(original: Path, needed: list[str]) -> bool:
    """Return whether the original has a uv lock with every needed package. Warn if it lacks one.

    uv installs a lock and nothing else, so it must hold all that the correction imports.
    """
    if not (original / _LOCK).exists():
        return False
    installed = _names(_installed_by((original / _LOCK).read_text("utf-8")))
    if missing := [name for name in needed if name not in installed]:
        warn(
            f"The original's uv.lock lacks {examples(missing)}, which the correction needs, so the "
            "corrected model has no lock and is installed from its requirements.txt. To keep the "
            "lock, add them to the original's project and log it again."
        )
    return not missing


def _installed_by(lock: str) -> set[str]:
    """Return the packages that a lock's project depends on, without its groups and extras.

    uv writes one entry a line, and Python 3.10 has no TOML parser.
    """
    dependencies: dict[str, list[str]] = {}
    waiting = []
    for package in lock.split("[[package]]")[1:]:
        head = package.partition("\n[")[0]
        name, *used = re.findall(r'\bname = "([^"]+)"', head)
        dependencies.setdefault(name, []).extend(used)
        if re.search(r'(?m)^source = \{ (virtual|editable) = "\." \}', head):
            waiting.append(name)
    installed: set[str] = set()
    while waiting:
        if (name := waiting.pop()) not in installed:
            installed.add(name)
            waiting += dependencies.get(name, ())
    return installed


def _copy(source: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, destination, dirs_exist_ok=True)
    else:
        shutil.copyfile(source, destination)


def _lines(path: Path) -> list[str]:
    return path.read_text("utf-8").splitlines()


def _yaml(path: Path) -> dict[str, Any]:
    return (yaml.safe_load(path.read_text("utf-8")) if path.exists() else None) or {}


def _write_yaml(path: Path, content: dict[str, Any]) -> None:
    path.write_text(yaml.safe_dump(content, sort_keys=False), "utf-8")
