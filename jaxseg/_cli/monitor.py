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

import numpy as np

from jaxseg._input.options import ReadOptions
from jaxseg._input.panel import Panel, fingerprint
from jaxseg._input.stream import Layout, Line, arriving
from jaxseg._monitor.monitor import Monitor
from jaxseg._runtime import checks, files

_SAVED_EVERY = 5.0  # seconds
_INPUTS_KEPT = 1000


def _report(text: str) -> None:
    print(f"jaxseg: warning: {text}", file=sys.stderr, flush=True)


def _first(chunks: Iterator[list[Line]], count: int) -> list[Line]:
    lines: list[Line] = []
    while len(lines) < count and (chunk := next(chunks, None)) is not None:
        lines += chunk
    return lines


def _options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(layout="rows", ignore=arguments.ignore or [], decimal=arguments.decimal)


def _trained(arguments: Namespace, chunks: Iterator[list[Line]]) -> tuple[Monitor, list[Line]]:
    count = checks.whole(arguments.train, "--train", 2)
    lines = _first(chunks, count)
    if len(lines) >= count:
        layout = Layout.of(lines[:count], _options(arguments), _report)
        count += len(layout.titles)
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
    monitor._stream["starts"] = {fingerprint(values[0], labels[0]): -len(values)}
    return monitor, lines[count:]


def _resumed(arguments: Namespace, chunks: Iterator[list[Line]]) -> tuple[Monitor, list[Line]]:
    monitor = Monitor.load(arguments.state, device=arguments.device)
    if "layout" in monitor._stream:
        return monitor, []
    lines = _first(chunks, 2)
    if len(lines) < 2:  # it was saved from Python
        raise ValueError("the input has too few lines to tell its columns by; give two or more")
    layout = Layout.of(lines[:200], _options(arguments), _report)
    layout = layout.for_panels(monitor.panel_names)
    monitor._stream = {"trained_on": 0, **monitor._stream, "layout": dataclasses.asdict(layout)}
    return monitor, lines


def _seen_of(monitor: Monitor, row: np.ndarray, label: str | None, is_replay: bool) -> int:
    """Note where an input starts, and return how many of its rows are to be passed over.

    An input is known by its first row, so a log that has been rotated is taken for new rows.
    """
    first_row = fingerprint(row, label)
    stream = monitor._stream
    first_start = (
        {first_row: -stream["trained_on"]} if is_replay else {}
    )  # for a state that kept none
    starts = stream.get("starts", first_start)
    start = starts.get(first_row, starts.get(fingerprint(row)))
    if start is None:
        start = monitor.rows_seen
        if is_replay:
            _report("the input starts with a row that is new, so all its rows are taken for new")
    if starts:
        stream["starts"] = dict([*starts.items(), (first_row, start)][-_INPUTS_KEPT:])
    return (monitor.rows_seen - start) * is_replay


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
    monitor: Monitor, chunks: Iterator[list[Line]], is_replay: bool | None, state: Path | None
) -> None:
    """`is_replay` is None for the input that was trained on."""
    skipped = 0
    layout = Layout(**monitor._stream["layout"])
    saved = -_SAVED_EVERY
    for chunk in chunks:
        values, labels = layout.rows(chunk, _report)
        if is_replay is not None and len(values):
            skipped = _seen_of(monitor, values[0], labels[0], is_replay)
            is_replay = None
        values, labels, skipped = values[skipped:], labels[skipped:], max(skipped - len(values), 0)
        with _held():
            before = monitor.rows_seen
            alarms = monitor.update(values)
            for alarm in alarms:
                label = {} if layout.label is None else {"label": labels[alarm.row - before - 1]}
                print(json.dumps(dataclasses.asdict(alarm) | label), flush=True)
            if state and (alarms or time.monotonic() > saved + _SAVED_EVERY):
                monitor.save(state)
                saved = time.monotonic()
    if skipped:
        raise ValueError(
            f"the input ends {skipped:,} rows before those that were seen; if its rows are new, "
            "leave out --replay"
        )


def monitor(arguments: Namespace) -> None:
    state = arguments.state and files.check_output(arguments.state, (), [Path(arguments.file)])
    with contextlib.ExitStack() as stack:
        file = (
            sys.stdin.buffer
            if arguments.file == "-"
            else stack.enter_context(open(arguments.file, "rb"))
        )
        chunks = arriving(file)
        resumes = bool(state and state.exists())
        watcher, lines = (_resumed if resumes else _trained)(arguments, chunks)
        is_replay = arguments.replay if resumes else None
        for kind in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, kind, signal.signal(kind, signal.default_int_handler))
        try:
            _watch(watcher, itertools.chain([lines], chunks), is_replay, state)
        except KeyboardInterrupt:
            if state:
                watcher.save(state)
            raise
        if state:
            watcher.save(state)
