"""What the benchmarks share: errors, interleaved timing, peak memory, and tables."""

import contextlib
import ctypes
import gc
import re
import statistics
import time
from pathlib import Path

import torch


def error(estimate, exact, x):
    """The distance from the true prox, as a share of how far that is from the input."""
    return float((estimate - exact).norm() / (x - exact).norm())


def seconds(jobs, rounds=9, calls=1, *, warm=True):
    """The median time of one call of each job. They take turns, so drift hits them all alike."""
    return [statistics.median(record) for record in timings(jobs, rounds, calls, warm=warm)]


def ratios(jobs, peer, rounds=9, calls=1, *, warm=True):
    """Each job's time over the peer's in the same round, as text: ``median (quartiles)``."""
    *ours, theirs = timings([*jobs, peer], rounds, calls, warm=warm)
    return [ratio(times, theirs) for times in ours]


def ratio(ours, theirs):
    """The median and the quartiles of the ratios of two jobs' `timings`."""
    shares = torch.tensor(ours, device="cpu") / torch.tensor(theirs, device="cpu")
    low, median, high = (float(shares.quantile(share)) for share in (0.25, 0.5, 0.75))
    digits = 2 if median < 10 else 1
    return f"{median:.{digits}f} ({low:.{digits}f}\N{EN DASH}{high:.{digits}f})"


def timings(jobs, rounds, calls=1, *, warm=True):
    """For each job, the time of one call in each round."""
    for job in jobs if warm else ():
        job(), job()
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, record in zip(jobs, times, strict=True):
            start = _clock()
            for _ in range(calls):
                job()
            record.append((_clock() - start) / calls)
    return times


def on_device(name):
    """Makes a device the default. That slows every call to torch, so the CPU goes without."""
    return contextlib.nullcontext() if name == "cpu" else torch.device(name)


def _on_gpu():
    return torch.get_default_device().type == "cuda"


def _clock():
    if _on_gpu():
        torch.cuda.synchronize()
    return time.perf_counter()


def bytes_in_use():
    """The memory that the default device holds now. For a CPU, this needs Linux and glibc."""
    gc.collect()
    if _on_gpu():
        torch.cuda.reset_peak_memory_stats()
    else:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    return _peak()


def peak_bytes(job):
    """The most memory in use during a job."""
    bytes_in_use()
    job()
    return _peak()


def _peak():
    if _on_gpu():
        return torch.cuda.max_memory_allocated()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def spread(values, digits):
    """The mean and the deviation of some runs."""
    return f"{statistics.mean(values):.{digits}f} ± {statistics.pstdev(values):.{digits}f}"


def table(header, rows):
    """Prints a Markdown table a row at a time, and returns its text."""
    lines = []
    for cells in (header, ["---"] * len(header)):
        lines.append(_print_row(cells))
    lines += [_print_row(row) for row in rows]
    print()
    return "\n".join(lines) + "\n"


def _print_row(cells):
    line = f"| {' | '.join(map(str, cells))} |"
    print(line, flush=True)
    return line
