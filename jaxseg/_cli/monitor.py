"""Watching a file or a pipe, with a JSON line for each alarm."""

import contextlib
import dataclasses
import itertools
import json
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from jaxseg._input.panel import Panel
from jaxseg._input.stream import Layout, Line, arriving
from jaxseg._runtime import checks, files
from jaxseg._segment.monitor import Monitor

_SAVED_EVERY = 5.0  # seconds


def _report(text: str) -> None:
    print(f"jaxseg: warning: {text}", file=sys.stderr, flush=True)


def _first(chunks: Iterator[list[Line]], count: int) -> list[Line]:
    lines: list[Line] = []
    while len(lines) < count and (chunk := next(chunks, None)) is not None:
        lines += chunk
    return lines


def _trained(arguments: Namespace, chunks: Iterator[list[Line]]) -> tuple[Monitor, list[Line]]:
    count = checks.whole(arguments.train, "--train", 2)
    if len(lines := _first(chunks, count)) >= count:
        layout = Layout.of(lines[:count], arguments.ignore or [])
        count += (layout.header is not None) + len(layout.titles)
        lines += _first(chunks, count - len(lines))
    if len(lines) < count:
        raise ValueError(
            f"the input ends after {len(lines)} lines, before the {arguments.train} rows to train "
            "on; lower --train"
        )
    values, labels = layout.rows(lines[:count], _report)
    names = layout.header and [layout.header[column] for column in layout.columns]
    train = Panel(values, labels, names, times=layout.dates(labels))
    monitor = Monitor(
        train,
        arguments.patience,
        period=arguments.period,
        check=arguments.check,
        device=arguments.device,
    )
    monitor._stream = {"layout": dataclasses.asdict(layout), "trained_on": len(values)}
    return monitor, lines[count:]


def _resumed(arguments: Namespace, chunks: Iterator[list[Line]]) -> tuple[Monitor, list[Line]]:
    monitor = Monitor.load(arguments.state, device=arguments.device)
    if not monitor._stream and len(lines := _first(chunks, 2)) > 1:  # it was saved from Python
        layout = Layout.of(lines[:200], arguments.ignore or [])
        if layout.header and set(monitor.panel_names) <= set(layout.header):
            layout = dataclasses.replace(
                layout, columns=list(map(layout.header.index, monitor.panel_names))
            )
        monitor._stream = {"layout": dataclasses.asdict(layout), "trained_on": 0}
        return monitor, lines
    return monitor, []


@contextlib.contextmanager
def _held() -> Iterator[None]:
    """Put off Ctrl-C and a request to end, so that no alarm is printed twice or never."""
    came: list[int] = []
    kinds = signal.SIGINT, signal.SIGTERM
    old = [signal.signal(kind, lambda number, _: came.append(number)) for kind in kinds]
    try:
        yield
    finally:
        for kind, handler in zip(kinds, old, strict=True):
            signal.signal(kind, handler)
    if came:
        raise KeyboardInterrupt


def _watch(
    monitor: Monitor, chunks: Iterator[list[Line]], skipped: int, state: Path | None
) -> None:
    layout, saved = Layout(**monitor._stream["layout"]), -_SAVED_EVERY
    for chunk in chunks:
        values, labels = layout.rows(chunk, _report)
        values, labels, skipped = values[skipped:], labels[skipped:], max(skipped - len(values), 0)
        with _held():
            before, alarms = monitor.rows_seen, monitor.update(values)
            for alarm in alarms:
                label = {} if layout.label is None else {"label": labels[alarm.row - before - 1]}
                print(json.dumps(dataclasses.asdict(alarm) | label), flush=True)
            if state and (alarms or time.monotonic() > saved + _SAVED_EVERY):
                monitor.save(state)
                saved = time.monotonic()


def monitor(arguments: Namespace) -> None:
    state = arguments.state and files.check_output(arguments.state, (), [Path(arguments.file)])
    with contextlib.ExitStack() as stack:
        file = (
            sys.stdin.buffer
            if arguments.file == "-"
            else stack.enter_context(open(arguments.file, "rb"))
        )
        chunks, resumes = arriving(file), bool(state and state.exists())
        watcher, lines = (_resumed if resumes else _trained)(arguments, chunks)
        if not watcher._stream:
            raise ValueError("the input has too few lines to tell its columns by; give two or more")
        skipped = (watcher._stream["trained_on"] + watcher.rows_seen) * (
            resumes and arguments.replay
        )
        for kind in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, kind, signal.signal(kind, signal.default_int_handler))
        try:
            _watch(watcher, itertools.chain([lines], chunks), skipped, state)
        except KeyboardInterrupt:
            if state:
                watcher.save(state)
            raise
        if state:
            watcher.save(state)
