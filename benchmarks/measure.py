"""What the benchmarks share: errors, interleaved timing, and tables."""

import statistics
import time


def error(estimate, exact, x):
    """The distance from the true prox, as a share of how far that is from the input."""
    return float((estimate - exact).norm() / (x - exact).norm())


def seconds(jobs, rounds=9, calls=1):
    """The median time of one call of each job. They take turns, so drift hits them all alike."""
    for job in jobs:
        job(), job()
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, record in zip(jobs, times, strict=True):
            start = time.perf_counter()
            for _ in range(calls):
                job()
            record.append((time.perf_counter() - start) / calls)
    return [statistics.median(record) for record in times]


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
