"""The runner that writes the manual's tables, on a small page and stand-in benchmarks."""

import inspect
import pkgutil
from importlib import import_module

import pytest

import benchmarks
from benchmarks import __main__ as runner

PAGE = """\
Before.

<!-- benchmarks.toy.first -->
| Stale |
| --- |

| A table of the author's |

<!-- benchmarks.toy.second -->

After.
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """The page, the names of the tables that were measured, and those that a stop interrupts."""
    page, measured, stopped = tmp_path / "page.md", [], set()
    page.write_text(PAGE)

    def function_of(name):
        def rows(effort):
            measured.append(name)
            yield ["Name", "Trials", "Share"]
            if name in stopped:
                raise KeyboardInterrupt
            yield [name, effort.trials(2000), 0.05]

        return rows

    monkeypatch.setattr(runner, "DOCS", tmp_path)
    monkeypatch.setattr(runner, "function_of", function_of)
    monkeypatch.setattr(runner, "results_folder", lambda: tmp_path / "kept")
    return page, measured, stopped


def test_a_stopped_run_goes_on_and_changes_only_the_marked_tables(toy):
    page, measured, stopped = toy
    stopped.add("toy.second")
    with pytest.raises(KeyboardInterrupt):
        runner.main([])
    stopped.clear()
    runner.main([])
    assert measured == ["toy.first", "toy.second", "toy.second"]
    table = "| Name | Trials | Share |\n| --- | --- | --- |\n| toy.{} | 2,000 | 0.050 |\n".format
    expected = PAGE.replace("| Stale |\n| --- |\n", table("first"))
    assert page.read_text() == expected.replace("second -->\n", f"second -->\n{table('second')}")
    runner.main(["toy.first", "--again"])
    assert measured[3:] == ["toy.first"]


@pytest.mark.parametrize("flags", [["--quick"], ["--design"], ["--trials", "5"]])
def test_figures_by_another_method_are_never_published(toy, flags):
    page, measured, _ = toy
    runner.main(["toy", *flags])
    assert page.read_text() == PAGE
    runner.main([])
    assert len(measured) == 4


def test_an_unknown_name_lists_the_tables(toy, capsys):
    with pytest.raises(SystemExit):
        runner.main(["to"])
    assert "Choose from toy.first, toy.second." in capsys.readouterr().err


def test_the_manual_asks_for_every_benchmark_and_for_no_other():
    written = {
        f"{module.name}.{name}"
        for module in pkgutil.iter_modules(benchmarks.__path__)
        for name, value in vars(import_module(f"benchmarks.{module.name}")).items()
        if inspect.isfunction(value) and value.__annotations__.get("return") == "Rows"
    }
    assert written == set(runner.marked_tables(runner.DOCS))
