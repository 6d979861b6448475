"""The tables and the figure of `array_benchmark`. Whatever was not measured is left out."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from ..common.tables import markdown

Scores = Mapping[str, Mapping[str, Any]]
"""For each workload, the result of each part."""
STOKES = ("I", "Q, U")
CODES = {"sotodlib": "sotodlib, nearest", "sotodlib-bilinear": "sotodlib, bilinear"}


def _passes(run: Mapping[str, Any]) -> str:
    return f"{run['passes']}{'' if run['converged'] else ', not converged'}"


def _pairs(run: Mapping[str, Any]) -> float:
    return run["seconds"] / run["fft"]


Columns = dict[str, tuple[str, Callable[[Any, int], str]]]
"""For each heading: the part that it needs, and its cell from that part and the sample count."""
_RUNS: Columns = {
    "detectors": ("detectors", lambda count, _: str(count)),
    "million samples": ("samples", lambda count, _: f"{count / 1e6:.1f}"),
    "pixels hit": ("run", lambda run, _: f"{run['pixels']:,}"),
    "noise rounds": ("run", lambda run, _: str(run["noise_rounds"])),
    "pointing": ("run", lambda run, _: run["subpixel"]),
    "passes": ("run", lambda run, _: _passes(run)),
    "passes, nearest pixel": ("nearest", lambda run, _: _passes(run)),
    "seconds": ("run", lambda run, _: f"{run['seconds']:.1f}"),
    "µs a sample": ("run", lambda run, n: f"{1e6 * run['seconds'] / n:.2f}"),
    "FFT pairs": ("run", lambda run, _: f"{_pairs(run):.0f}"),
}
_STEPS: Columns = {
    "FFT pair, ns a sample": ("run", lambda run, n: f"{1e9 * run['fft'] / n:.1f}"),
    "shared modes": ("steps", lambda steps, _: f"{steps['modes']:.0f}"),
    "one pass, FFT pairs": ("steps", lambda steps, _: f"{steps['pass']:.1f}"),
    "one pass, padded FFT pairs": ("steps", lambda steps, _: f"{steps['padded']:.1f}"),
    "estimator round, FFT pairs": ("steps", lambda steps, _: f"{steps['round']:.0f}"),
    "peak bytes a sample": ("memory", lambda peak, n: f"{peak / n:.0f}"),
    "speed-up on two threads": ("threads", lambda wall, _: f"{wall[0] / wall[1]:.2f}"),
}


def tables(scores: Scores) -> str:
    made = {
        "Default runs": _by_workload(scores, _RUNS),
        "Steps, memory and threads": _by_workload(scores, _STEPS),
        "Scaling": _scaling(scores),
        "Beside sotodlib": _race(scores),
        **{f"Map quality, {name}": bands(dict(_qualities(s))) for name, s in scores.items()},
    }
    notes = [
        f"{name} did not have default settings, but {traits}."
        for name, found in scores.items()
        if (traits := found.get("run", {}).get("traits"))
    ]
    return "\n\n".join(
        [*(f"### {title}\n\n{text}" for title, text in made.items() if text), *notes]
    )


def _by_workload(scores: Scores, columns: Columns) -> str:
    used = {
        heading: column
        for heading, column in columns.items()
        if any(column[0] in found for found in scores.values())
    }
    rows = [
        [name, *(cell(s[part], s["samples"]) if part in s else "" for part, cell in used.values())]
        for name, s in scores.items()
    ]
    rows = [row for row in rows if any(row[1:])]
    return markdown(["workload", *used], rows) if rows else ""


def _scaling(scores: Scores) -> str:
    rows = []
    for what, small, large in [
        ("detectors", "array38", "array434"),
        ("detectors", "array38-fine", "array434-fine"),
        ("observing time", "array38", "array38-long"),
    ]:
        if all("run" in scores.get(name, {}) for name in (small, large)):
            size = scores[large]["samples"] / scores[small]["samples"]
            time = scores[large]["run"]["seconds"] / scores[small]["run"]["seconds"]
            cells = (f"{x:.1f}" for x in (size, time, 10 * time / size))
            rows.append([what, f"{large} / {small}", *cells])
    header = ["more", "workloads", "samples", "time", "time for ten times the samples"]
    return markdown(header, rows) if rows else ""


def _race(scores: Scores) -> str:
    rows = []
    for name, found in scores.items():
        ours, peers = found.get("run"), [part for part in CODES if part in found]
        if ours and peers:
            error = f"{found['error']:.1g}" if "error" in found else ""
            cost = [_passes(ours), f"{ours['seconds']:.1f}", f"{_pairs(ours):.0f}"]
            rows.append([name, "toast_messenger", error, *cost, "1"])
        for part in peers:
            run = found[part]
            over = "" if run["converged"] else "over "
            cost = [str(run["passes"]), f"{run['seconds']:.1f}", f"{_pairs(run):.0f}"]
            ratio = f"{over}{_pairs(run) / _pairs(ours):.1f}" if ours else ""
            error = "0.01" if run["converged"] else "not reached"
            rows.append([name, CODES[part], error, *(over + cell for cell in cost), ratio])
    header = ["workload", "code", "error", "passes", "seconds", "FFT pairs", "time / ours"]
    return markdown(header, rows) if rows else ""


def _qualities(found: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if "quality" in found:
        yield "toast_messenger", found["quality"]
    yield from ((code, found[part]["quality"]) for part, code in CODES.items() if part in found)


def bands(codes: Scores) -> str:
    """Each code's transfer function, if it has one, and its noise."""
    if not codes:
        return ""
    rows = [
        [f"{stokes} {title}", code, *(format(x, style) for x in quality[key][i])]
        for key, title, style in [("transfer", "transfer", ".3f"), ("noise", "noise, µK′", ".0f")]
        for i, stokes in enumerate(STOKES)
        for code, quality in codes.items()
        if quality[key] is not None
    ]
    centres = (f"ℓ = {ell:.0f}" for ell in next(iter(codes.values()))["ell"])
    errors = [[code, *(f"{x:.0f}" for x in quality["rms"])] for code, quality in codes.items()]
    header = ["rms error of the whole map, µK", *"IQU"]
    return markdown(["", "code", *centres], rows) + "\n\n" + markdown(header, errors)


def plot(scores: Scores) -> Figure | None:
    """Time, transfer function and noise, on the workload that most codes have mapped."""
    name = max(scores, key=lambda name: len(list(_qualities(scores[name]))), default="")
    if not (codes := dict(_qualities(found := scores.get(name, {})))):
        return None
    runs = {"toast_messenger": found.get("run")} | {c: found.get(p) for p, c in CODES.items()}
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    time, transfer, noise = figure.subplots(1, 3)
    for i, (code, quality) in enumerate(codes.items()):
        run: Any = runs[code]
        bar = time.bar(code.replace(", ", ",\n"), run["seconds"], color=f"C{i}")
        time.bar_label(bar, [f"{'' if run['converged'] else 'over '}{run['seconds']:.1f}"])
        for j, (style, label) in enumerate([("o-", code), ("o--", None)]):
            line = {"ms": 3, "color": f"C{i}", "label": label}
            transfer.semilogx(quality["ell"], quality["transfer"][j], style, **line)
            noise.loglog(quality["ell"], quality["noise"][j], style, **line)
    time.set(ylabel="CPU seconds", title=f"Time to a converged map of {name}")
    transfer.axhspan(0.99, 1.01, color="0.9")
    transfer.set(title="Transfer function (Q and U dashed)")
    noise.set(ylabel="µK arcmin", title="Noise over the transfer function")
    for ax in (transfer, noise):
        ax.set_xticks(quality["ell"][::2], [f"{ell:.0f}" for ell in quality["ell"][::2]])
        ax.set_xticks([], minor=True)
        ax.set_xlabel("ℓ")
    noise.legend(fontsize=8)
    return figure
