"""Run a command's tasks, here or on a Dask cluster, and sum them up."""

import re
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import copy_context
from pathlib import Path
from typing import Any, NamedTuple

from .._notices import collected, progress_bar, require
from .._numerics.workers import thread_limit
from . import figure, files


class Product(NamedTuple):
    """What a task made."""

    result: Any
    report: Any
    background: Any  # for the figure
    counts: Counter[Any]


class Task(NamedTuple):
    inputs: list[Path]
    output: Path
    make: Callable[[bool], Product]  # takes whether to show its own progress


class Done(NamedTuple):
    counts: Counter[Any]
    report: str = ""
    warnings: tuple[str, ...] = ()
    failure: str | None = None


def one_line(gappy: Any) -> str:
    """Return an error or a warning as one line, in the words of the shell."""
    if isinstance(gappy, OSError) and gappy.filename and gappy.strerror:
        return f"{gappy.filename}: {gappy.strerror}."
    text = " ".join(str(gappy).split()) or type(gappy).__name__
    text = re.sub(
        r"([\d.]+) \* u\.(?:Unit\('([^']*)'\)|(\w+))", lambda found: f"'{found[1]} {found[2] or found[3]}'", text
    )
    text = re.sub(r"pass (\w+)='(\w+)'", r"pass --\1 \2", text)
    text = text.replace("give a Quantity", "give a value with its unit")
    return text.replace("overwrite=True", "--overwrite").replace("pass magnetogram=", "pass --magnetogram")


def run_tasks(
    tasks: list[Task],
    options: Namespace,
    folder: Path | None,
    failures: list[Exception],
    summarise: Callable[[Counter[Any], str], list[str]],
) -> int:
    """Run the tasks into a folder, going on past failures, or else the one task. Return the exit status."""
    _prepare(tasks, options, folder)
    counts: Counter[Any] = Counter()
    failed, notes, report = [one_line(error) for error in failures], [], ""
    with progress_bar(len(tasks), bool(folder) and not options.quiet, options.command.capitalize()) as advance:
        for number, (task, done) in enumerate(_results(tasks, options, folder is not None), 1):
            if done.failure and not folder:
                raise ValueError(done.failure)
            counts, report = counts + done.counts, done.report
            notes += [f"{task.inputs[0].name}: {note}" if folder else note for note in done.warnings]
            if done.failure:
                named = any(path.name in done.failure for path in (*task.inputs, task.output))
                failed.append(done.failure if named else f"{task.inputs[0]}: {done.failure}")
            advance(number)
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    lines = summarise(counts, "" if folder else report) if counts["written"] else []
    if folder:
        lines.append(f"output: {folder} ({counts['written']} written, {counts['skipped']} skipped as already finished)")
    else:
        lines += [f"output: {tasks[0].output}"] + [f"figure: {_figure_path(tasks[0], options)}"] * bool(options.plot)
    print("\n".join(lines))
    if failed:
        print("\n  ".join([f"sunpy-vfill: error: {len(failed)} failed:", *failed]), file=sys.stderr)
    return int(bool(failed))


def _prepare(tasks: list[Task], options: Namespace, folder: Path | None) -> None:
    """Refuse, before any work, outputs that could not be written."""
    if isinstance(options.plot, Path):
        if folder:
            raise ValueError(
                "Give --plot no file name when the output is a folder; each figure goes beside its output."
            )
        figure.check_name(options.plot)
        options.plot = options.plot.absolute()
    if twice := [path for path, count in Counter(task.output for task in tasks).items() if count > 1]:
        raise ValueError(f"Several inputs would be written to {twice[0]}; give them different names.")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        return
    for path in [tasks[0].output] + [_figure_path(tasks[0], options)] * bool(options.plot):
        if path.exists() and not options.overwrite:
            raise ValueError(f"{path} exists; pass --overwrite to replace it.")
        if not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}, because there is no folder {path.parent}.")


def _results(tasks: list[Task], options: Namespace, many: bool) -> Iterator[tuple[Task, Done]]:
    if options.scheduler is None:
        for task in tasks:
            yield task, copy_context().run(_perform, task, options, many)
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(options.scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot reach a Dask scheduler at {options.scheduler}: {error}") from None
    with client:
        futures = {client.submit(_perform_remotely, task, options, many, pure=False): task for task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # such as a worker that died of this task, time after time
                yield futures[future], Done(Counter(), failure=one_line(error))


def _perform_remotely(task: Task, options: Namespace, many: bool) -> Done:
    context = copy_context()
    context.run(thread_limit.set, 1 if many else None)
    return context.run(_perform, task, options, many)


def _perform(task: Task, options: Namespace, many: bool) -> Done:
    signature = files.signature_of(options, task.inputs)
    notes: list[str] = []
    collected.set(notes)
    try:
        if many and task.output.exists() and not options.overwrite:
            files.check_finished(task.output, signature)
            return Done(Counter(skipped=1))
        product = task.make(not (many or options.quiet or options.scheduler))
        files.save(product.result, task.output, signature, options.overwrite)
        if options.plot:
            picture = figure.draw(product.result, product.report, product.background, options.panels)
            figure.save(picture, _figure_path(task, options), options.overwrite)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        return Done(Counter(), failure=one_line(error))
    return Done(product.counts + Counter(written=1), str(product.report or ""), tuple(map(one_line, notes)))


def _figure_path(task: Task, options: Namespace) -> Path:
    return options.plot if isinstance(options.plot, Path) else task.output.with_name(f"{files.stem(task.output)}.png")
