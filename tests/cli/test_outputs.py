"""Outputs are whole or untouched, and the command ends quietly."""

import io
import os
import resource
import signal
import stat
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

import jaxseg
from jaxseg._runtime import files, progress

FRAME = pl.DataFrame(np.random.default_rng(0).normal(size=(2000, 2)))
COMMAND = [sys.executable, "-m", "jaxseg"]


def test_a_file_keeps_its_mode_and_its_link(tmp_path):
    (path := tmp_path / "a.csv").touch(0o640)
    (link := tmp_path / "link.csv").symlink_to(path)
    files.write_table(FRAME, link)
    assert (stat.S_IMODE(path.stat().st_mode), link.is_symlink()) == (0o640, True)
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        files.write_table(FRAME[:1], link)
    assert pl.read_csv(path).equals(FRAME)


@pytest.mark.parametrize("name", ["pipe", "link.tsv"])
def test_a_pipe_is_written_to(name, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (tmp_path / "link.tsv").symlink_to(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        files.write_table(FRAME[:9], files.check_output(tmp_path / name, files.TABLE_FORMATS))
        assert pl.read_csv(reader.read(), separator="\t").equals(FRAME[:9])
    assert pipe.is_fifo()


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npy"])
def test_a_failed_write_leaves_the_old_file(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # which the limit would cut short too
    (path := tmp_path / name).write_text("old")
    write = files.write_array if "npy" in name else files.write_table
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError, match=f"^cannot write .*{name}: [^\n]*$"):
            write(FRAME.to_numpy() if "npy" in name else FRAME, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_what_cannot_be_done_is_said_before_the_work(run, monkeypatch):
    monkeypatch.setattr(jaxseg, "segment", lambda *_, **__: pytest.fail("the work began"))
    FRAME.write_csv("in.csv")
    status, _, errors = run("segment", "in.csv", "--sheet", "2", "--output", "out.seg")
    warning, error = errors.splitlines()
    assert warning.startswith("jaxseg: warning: sheet does not apply")
    assert (status, error[:30]) == (1, "jaxseg: error: out.seg needs a")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_needs_a_terminal(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    monkeypatch.setattr(screen, "isatty", lambda: is_terminal)
    monkeypatch.setattr(progress, "_DELAY", 0)
    with progress.bar("work", 1, True) as bar:
        bar.update()
    assert ("work" in screen.getvalue()) == is_terminal


def started(*arguments, **streams):
    def heed():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    return subprocess.Popen(arguments, stderr=subprocess.PIPE, preexec_fn=heed, **streams)


@pytest.mark.filterwarnings("ignore:os.fork")
def test_ctrl_c_while_importing():
    with started(sys.executable, "-X", "importtime", *COMMAND[1:], "demo") as process:
        next(line for line in process.stderr if b"numpy" in line)
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 130


@pytest.mark.filterwarnings("ignore:os.fork")
def test_ctrl_c_while_waiting_for_input():
    with started(*COMMAND, "segment", "-", stdin=subprocess.PIPE) as process:
        process.stdin.write(b"1,2\n" * 10**5)  # more than a pipe holds, so it is being read
        process.stdin.flush()
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert (process.wait(20), process.stderr.read()) == (130, b"")


@pytest.mark.parametrize("arguments", [["--help"], ["simulate", "--n", "9", "--d", "9"]])
def test_a_closed_pipe(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run(
        [*COMMAND, *arguments],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": ""},
    )
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


@pytest.mark.parametrize("ending", [*files.RESULT_FORMATS, ".png", ".svg", ".pdf"])
def test_no_format_loses_the_old_file_when_its_last_byte_does_not_fit(
    ending, tmp_path, monkeypatch
):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    y = np.random.default_rng(0).normal(size=(24, 60)) + 3 * (np.arange(24) >= 9)[:, None]
    result = jaxseg.segment(pl.DataFrame(y).with_columns(chrom=1, position=np.arange(24) + 1))
    write = result.save if ending in files.RESULT_FORMATS else lambda path: result.plot(path=path)
    write(path := tmp_path / f"out{ending}")
    size, before = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1, before[1]))
    try:
        with pytest.raises(OSError, match=r"^cannot write"):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_worker_fails_at_once_and_names_spawn():
    script = """if True:
        import multiprocessing, numpy, jaxseg
        jaxseg.segment(y := numpy.arange(20.0) % 3)
        multiprocessing.get_context("fork").Pool(1).apply_async(jaxseg.segment, [y]).get(60)
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'get_context("spawn")' in run.stderr.splitlines()[-1]
