import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_array_equal

from tests.support import NEUROEKF, needs, posix, sample


def archive(count=6, repeats=1):
    for i in range(count):
        path = Path("in", f"day{i % 2}", f"take{i}.{'flac' if i % 3 == 1 else 'wav'}")
        path.parent.mkdir(parents=True, exist_ok=True)
        sf.write(path, np.tile(sample("noisy")[1000 * i : 40000], repeats), 16000)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_folder_is_mirrored_the_same_for_any_jobs_and_one_bad_file_stops_nothing(cli):
    archive()
    good = set(contents("in"))
    Path("in/notes.txt").write_text("not audio")
    Path("in/day0/._take0.wav").write_text("from macOS")
    Path("in/day0/broken.wav").write_text("gone")
    for jobs in (1, 2):
        outcome = cli.run(f"enhance in -o out{jobs} --jobs {jobs} --log log{jobs}.jsonl")
        assert (outcome.status, outcome.out) == (1, "6 denoised, 0 skipped, 1 failed\n")
        assert len(outcome.messages) == 1 and "broken.wav" in outcome.messages[0]
        log = [json.loads(line) for line in Path(f"log{jobs}.jsonl").read_text().splitlines()]
        assert sorted(record["status"] for record in log) == ["failed"] + ["ok"] * 6
    assert contents("out1") == contents("out2") and set(contents("out1")) == good


@pytest.mark.parametrize("output", ["", "-o in/clean"])
def test_a_second_run_resumes_and_leaves_the_first_runs_outputs_alone(cli, output):
    archive()
    os.remove(cli.json(f"enhance in --method lsa {output}")["files"][2]["output"])
    result = cli.json(f"enhance in --method lsa --skip-existing {output}")
    assert (result["ok"], result["skipped"], len(contents("in"))) == (1, 5, 12)


def test_a_shell_pattern_that_catches_old_outputs(cli):
    cli("enhance noisy.wav --method lsa")
    assert (
        cli.json("enhance noisy.wav noisy.enhanced.wav ./noisy.wav --method lsa --overwrite")["ok"]
        == 1
    )


@pytest.mark.parametrize(
    "listing",
    [
        b"in/day0/take0.wav\nin/day1/take3.wav",
        b"in/day0/take0.wav\0in/day1/take3.wav\0",
        '"in/day0/take0.wav"\r\n\r\nin/day1/take3.wav \r\n'.encode("utf-16"),
    ],
)
def test_files_from(cli, listing):
    archive()
    Path("list.txt").write_bytes(listing)
    cli("enhance --files-from list.txt -o out --method lsa")
    assert set(contents("out")) == {"day0/take0.wav", "day1/take3.wav"}


def test_two_inputs_never_write_one_output(cli):
    archive()
    for name in ("in/day1/take0.wav", "in/day0/take0.flac"):
        sf.write(name, sample("clean"), 16000)
    cli.refuses("enhance in/day0/take0.wav in/day1/take0.wav -o out", saying="would write it")
    cli.refuses("enhance in -o out --format mp3", saying="would write it")
    cli.refuses("enhance in -o in --overwrite", saying="also an input")
    os.mkdir("empty")
    cli.refuses("enhance empty", saying="no audio")


@posix
@pytest.mark.parametrize(("how", "jobs"), [("SIGINT", 2), ("SIGTERM", 1), ("SIGKILL", 2)])
def test_a_stopped_batch_leaves_outputs_whole_or_absent_and_resumes(cli, how, jobs):
    archive(6, repeats=8)
    before = contents("in")
    cli("enhance in -o expected --jobs 1")
    batch = subprocess.Popen(
        [*NEUROEKF, "enhance", "in", "-o", "out", "--jobs", str(jobs)], stderr=subprocess.PIPE
    )
    wait_for(lambda: any(Path("out").glob("*/take*")) and any(Path("out").glob("*/.*.part")))
    batch.send_signal(getattr(signal, how))
    errors = batch.communicate(timeout=60)[1].decode()  # It waits for the workers too.
    found = contents("out")
    if how != "SIGKILL":
        (line,) = errors.strip().splitlines()
        assert batch.returncode == 130 and "Interrupted" in line
    whole = {
        name: data for name, data in found.items() if how != "SIGKILL" or not name.endswith(".part")
    }
    assert whole.items() < contents("expected").items()
    cli("enhance in -o out --skip-existing --jobs 1")
    assert contents("out") == contents("expected") and contents("in") == before


INTERRUPTED_WITH_A_LOCK_JUST_TAKEN = """
import signal, sys, threading, time
from neuroekf_cli.cli import interrupts

def arrive(frame, event, _):
    if event == "c_return" and frame.f_code.co_name == "__enter__":
        sys.setprofile(None)
        signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

signal.signal(signal.SIGINT, signal.default_int_handler)
interrupts.install()
lock = threading.Lock()
try:
    sys.setprofile(arrive)
    with threading.Condition(lock):
        pass
    for _ in range(3000):
        time.sleep(0.01)
except KeyboardInterrupt:
    print("held" if lock.locked() else "free")
"""


def test_an_interrupt_leaves_no_lock_held_for_a_pool_to_wait_on():
    command = [sys.executable, "-c", INTERRUPTED_WITH_A_LOCK_JUST_TAKEN]
    assert subprocess.check_output(command, text=True).strip() == "free"


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
def test_a_killed_worker_loses_no_file(cli):
    archive(6, repeats=8)
    batch = subprocess.Popen([*NEUROEKF, "enhance", "in", "-o", "out", "--jobs", "2"])
    wait_for(lambda: any(Path("out").glob("*/.*.part")))
    children = Path(f"/proc/{batch.pid}/task/{batch.pid}/children").read_text().split()
    worker = next(
        pid for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()
    )
    os.kill(int(worker), signal.SIGKILL)
    assert batch.wait(timeout=240) == 0
    assert set(contents("out")) == set(contents("in"))


@posix
@needs("distributed")
def test_a_cluster_gives_the_same_files_though_a_worker_is_killed(cli):
    from distributed import Client, LocalCluster

    archive(8, repeats=10)
    cli("enhance in -o expected --jobs 1")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        batch = subprocess.Popen(
            [*NEUROEKF, "enhance", "in", "-o", "out", "--scheduler", cluster.scheduler_address]
        )
        wait_for(lambda: len(list(Path("out").glob("*/.*.lock.part"))) == 2)
        os.kill(victim, signal.SIGKILL)
        assert batch.wait(timeout=240) == 0
    assert contents("out") == contents("expected")


@posix
@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "mp3", "aiff", "m4a", "mka"])
def test_a_full_disk_keeps_the_old_output(cli, kind):
    import resource

    cli(f"enhance clean.wav --method lsa -o out.{kind}")
    before = contents(".")
    command = [
        *NEUROEKF,
        "enhance",
        "noisy.wav",
        "--method",
        "lsa",
        "--overwrite",
        "-o",
        f"out.{kind}",
    ]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)),
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "space" in done.stderr
    assert contents(".") == before


def test_a_damaged_or_unwritable_cache_still_runs(cli):
    def run(cache, *setup):
        script = "; ".join(
            [
                "from neuroekf_cli.compute import jit",
                *setup,
                "from neuroekf_cli.cli.main import main",
                "main()",
            ]
        )
        command = [
            sys.executable,
            "-c",
            script,
            "enhance",
            "noisy.wav",
            "--method",
            "lsa",
            "--overwrite",
        ]
        done = subprocess.run(
            command,
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
            capture_output=True,
            text=True,
            check=True,
        )
        return "Compiling" in done.stderr, Path("noisy.enhanced.wav").read_bytes()

    compiled, expected = run("cache")
    assert compiled and run("cache") == (False, expected)
    for pattern in ("*.nbc", "*.nbi"):
        for path in Path("cache").rglob(pattern):
            path.write_bytes(path.read_bytes()[:40])
        assert run("cache") == (True, expected)
        assert run("cache") == (False, expected)
    read_only_install = (
        "jit.__file__ = 'compute/jit.py'; open('__pycache__', 'w')"  # Permissions do not stop root.
    )
    assert run("clean.wav/cache", read_only_install)[1] == expected


def test_a_redirected_input_is_not_overwritten(cli):
    with open("noisy.wav", "rb") as file:
        command = [*NEUROEKF, "enhance", "-", "-o", "noisy.wav", "--overwrite"]
        done = subprocess.run(command, stdin=file, capture_output=True, text=True)
    assert done.returncode == 1 and "also an input" in done.stderr


@posix
def test_a_terminal_gets_a_progress_bar(cli):
    import pty

    sf.write("long.wav", np.tile(sample("noisy"), 3), 16000)
    ours, theirs = pty.openpty()
    size = {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    subprocess.run(
        [*NEUROEKF, "enhance", "long.wav", "--method", "dual-ukf"],
        stderr=theirs,
        env=os.environ | size,
        check=True,
    )
    os.write(theirs, b"end")
    assert b"%|" in os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize(
    ("size", "tail", "saying"),
    [
        (0, b"", ""),
        (4000, b"", "recovered"),
        (99000, b"", "ended"),
        (32000, b"LIST\4\0\0\0INFO", ""),
    ],
)
def test_a_piped_header_may_be_wrong(cli, size, tail, saying):
    content = Path("noisy.wav").read_bytes()
    piped = content[:40] + size.to_bytes(4, "little") + content[44:32044] + tail
    command = [*NEUROEKF, "enhance", "-", "-q", "-o", "a.wav", "--method=lsa", "--max-reduction=0"]
    messages = subprocess.run(command, input=piped, capture_output=True, check=True).stderr.decode()
    assert saying in messages and bool(saying) == bool(messages)
    assert_array_equal(sf.read("a.wav")[0], sample("noisy")[:16000])


def test_pipes_give_what_files_give(cli):
    cli("enhance noisy.wav")
    expected = sf.read("noisy.enhanced.wav", dtype="int16")[0]

    def piped(flags, content):
        return subprocess.run(
            [*NEUROEKF, "enhance", "-", *flags.split()],
            input=content,
            stdout=subprocess.PIPE,
            check=True,
        ).stdout

    raw = sf.read("noisy.wav", dtype="int16")[0].tobytes()
    assert piped("--raw s16le --rate 16000", raw) == expected.tobytes()
    for container in ("WAV", "RF64", "FLAC"):
        sf.write("in.bin", sample("noisy"), 16000, format=container)
        Path("out.bin").write_bytes(piped("-o - --json", Path("in.bin").read_bytes()))
        cli("enhance out.bin -o out.wav --method lsa --max-reduction 0 --overwrite")
        assert_array_equal(sf.read("out.wav", dtype="int16")[0], expected)


@posix
def test_output_flows_as_input_arrives_and_a_closed_pipe_ends_quietly(cli):
    import select

    command = [
        *NEUROEKF,
        "enhance",
        "-",
        "--method",
        "lsa",
        "--raw",
        "f32le",
        "--rate",
        "16000",
        "-q",
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as live:
        block, received = sample("noisy")[:1600].astype("<f4").tobytes(), 0
        for sent in range(1, 6):
            live.stdin.write(block)
            while received < sent * len(block) - 4 * 512:
                assert select.select([live.stdout], [], [], 120)[0]
                received += len(live.stdout.read(1 << 16))
        live.stdout.close()
        live.stdin.write(block)
        live.stdin.close()
        assert live.stderr.read() == b""


@pytest.mark.parametrize("method", ["subband-ekf", "lsa", "ar-kalman"])
def test_memory_does_not_grow_with_length(cli, method):
    import tracemalloc

    peaks = []
    for repeats in (1, 8, 32):
        sf.write("long.wav", np.tile(sample("noisy"), repeats), 16000)
        tracemalloc.start()
        cli(f"enhance long.wav --method {method} --jobs 1 --removed removed.wav --overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]


@pytest.mark.parametrize("flags", ["", "--debleed"])
def test_update_makes_again_what_is_older_than_its_input(cli, flags):
    def counts():
        result = cli.json(f"enhance in -o out --method lsa --update {flags}")
        return result["ok"], result["skipped"]

    Path("in").mkdir()
    for name, source in (("a", "noisy"), ("b", "clean")):
        sf.write(f"in/{name}.wav", sample(source)[:32000], 16000)
    routes = 1 if flags else 2
    assert counts() == (routes, 0) and counts() == (0, routes)
    expected = contents("out")
    Path("out/b.wav").write_text("stale")
    os.utime("out/b.wav", (1e9, 1e9))
    assert counts() == (1, routes - 1) and contents("out") == expected
    cli.refuses("enhance in/a.wav -o in/a.wav --update", saying="input")


@needs("distributed")
def test_a_scheduler_behind_tls_without_certificates(cli):
    with socket.create_server(("127.0.0.1", 0)) as own:
        address = f"tls://127.0.0.1:{own.getsockname()[1]}"
        cli.refuses(f"enhance noisy.wav --scheduler {address}", saying="has no certificates")
