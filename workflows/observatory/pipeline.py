"""Simulate one telescope's survey, map it, and plot the maps, their noise and their transfer."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import toast
from astropy import units as u
from toast.noise_sim import AnalyticNoise

import toast_messenger as tm

from ..common.maps import whole
from . import telescopes
from .configs import readable_configs
from .sky_patch import Patch, Quality, Window, plot_maps, plot_spectra


def configure(
    aperture: telescopes.Aperture, pixels: Any, argv: Sequence[str] | None, about: str | None
) -> tuple[Any, argparse.Namespace, toast.Comm]:
    """The job's operators and templates, from the defaults, config files and command line."""
    parser = argparse.ArgumentParser(description=about)
    telescopes.add_arguments(parser, aperture)
    operators = [
        *telescopes.simulators(aperture),
        pixels,
        tm.EstimateNoise(name="estimate_noise"),
        tm.MessengerMapMaker(name="ml", iter_max=1000, write_binmap=False),
        toast.ops.Demodulate(name="demodulate", enabled=False),
        toast.ops.MapMaker(name="destriper", enabled=False, iter_min=300, iter_max=300),
    ]
    # On this atmosphere the noise prior made the maps noisier, and slower to converge.
    baselines = toast.templates.Offset(name="baselines", step_time=0.25 * u.s, good_fraction=0.0)
    with readable_configs(argv) as words:
        config, args, job_args = toast.parse_config(parser, operators, [baselines], opts=words)
    world = toast.get_world()[0]
    Path(args.out_dir).mkdir(parents=True, exist_ok=True)
    toast.config.dump_toml(str(Path(args.out_dir, "config_log.toml")), config, comm=world)
    return toast.create_from_config(config), args, toast.Comm(world, job_args.group_size or 0)


def simulate(
    aperture: telescopes.Aperture, ops: Any, args: argparse.Namespace, comm: toast.Comm
) -> tuple[toast.Data, Patch]:
    """Data with detdata `signal` and, for the transfer function, the `noise` that is in it."""
    ops.sim_ground.telescope = telescope = telescopes.telescope(aperture, args, comm.comm_world)
    ops.sim_ground.schedule = telescopes.schedule(aperture, args.minutes, args.days)
    ops.pixels.detector_pointing = pointing = toast.ops.PointingDetectorSimple()
    ops.weights = toast.ops.StokesWeights(
        detector_pointing=pointing, mode="IQU", hwp_angle=ops.sim_ground.hwp_angle
    )
    data = toast.Data(comm)
    telescopes.simulate_noise(ops, data, args.out_dir)
    width = aperture.throw + args.minutes / 4 + telescope.focalplane.field_of_view.to_value(u.deg)
    patch = Patch(ops.pixels, (telescopes.RA, telescopes.DEC), 1.3 * width, aperture.beam)
    patch.observe(data, ops.weights)
    return data, patch


def fit_power_laws(data: toast.Data) -> None:
    """Store as `own_noise` a white level and a power law for each detector, for TOAST."""
    tm.EstimateNoise(out_model="own_noise", max_modes=0, lines=False).apply(data)
    for ob in data.obs:
        found, rate = ob["own_noise"], ob.telescope.focalplane.sample_rate
        nets, knees, slopes = {}, {}, {}
        for det in found.detectors:
            nets[det] = (found.detector_weight(det) * rate).to(1 / u.K**2 / u.s) ** -0.5
            freq, excess = found.freq(det).value, (found.psd(det) / nets[det] ** 2).value - 1.0
            red = (freq > 0.01) & (freq <= max(0.03, freq[np.argmax(excess < 1.0)]))
            slope, level = np.polyfit(np.log(freq[red]), np.log(excess[red].clip(0.1)), 1)
            slopes[det] = max(1.0, -slope)
            knees[det] = np.exp(level / slopes[det]) * u.Hz
        same = partial(dict.fromkeys, found.detectors)
        ob["own_noise"] = AnalyticNoise(
            found.detectors, same(rate), same(1e-3 * u.Hz), knees, slopes, nets
        )


def destripe(job: Any, data: toast.Data, key: str) -> Any:
    """TOAST's MapMaker, on a copy without the detectors' offsets."""
    ops = job.operators
    toast.ops.Copy(detdata=[(key, "centred")]).apply(data)
    for ob in data.obs:
        signal = ob.detdata["centred"].data
        signal -= signal.mean(axis=1, keepdims=True)
    job.templates.baselines.noise_model = "own_noise"
    ops.destriper.det_data, ops.destriper.keep_final_products = "centred", True
    ops.destriper.template_matrix = toast.ops.TemplateMatrix(templates=[job.templates.baselines])
    ops.destriper.binning = toast.ops.BinMap(
        pixel_pointing=ops.pixels,
        stokes_weights=ops.weights,
        noise_model="own_noise",
        full_pointing=True,
    )
    ops.destriper.apply(data)
    return whole(data[f"{ops.destriper.name}_map"])


def run(
    aperture: telescopes.Aperture, pixels: Any, argv: Sequence[str] | None, about: str | None
) -> dict[str, Quality]:
    job, args, comm = configure(aperture, pixels, argv, about)
    ops, out, log, timer = job.operators, Path(args.out_dir), toast.utils.Logger.get(), _started()
    toast.utils.Environment.get().enable_function_timers()
    data, patch = simulate(aperture, ops, args, comm)
    if ops.demodulate.enabled:
        ops.demodulate.stokes_weights, ops.demodulate.det_data = ops.weights, "signal;noise"
        ops.demodulate.noise_model, ops.demodulate.in_place = None, True
        ops.demodulate.apply(data)
        ops.weights = toast.ops.StokesWeightsDemod()
    log.info_rank("Simulated the survey in", comm=comm.comm_world, timer=timer)

    ops.ml.pixel_pointing, ops.ml.stokes_weights = ops.pixels, ops.weights
    ops.ml.noise_estimator, ops.ml.extra_det_data = ops.estimate_noise, ["noise"]
    ops.ml.output_dir = ops.destriper.output_dir = str(out)
    ops.ml.apply(data)
    log.info_rank("Mapped the signal and the noise in", comm=comm.comm_world, timer=timer)
    window = Window(patch, whole(data["ml_hits"]), whole(data["ml_rcond"]))
    results = {"messenger": Quality.of(window, whole(data["ml_map"]), whole(data["ml_noise_map"]))}

    if ops.destriper.enabled:
        fit_power_laws(data)
        of_noise, sky = (destripe(job, data, key) for key in ("noise", "signal"))
        results["TOAST MapMaker"] = Quality.of(window, sky, of_noise)
        log.info_rank("Destriped the signal and the noise in", comm=comm.comm_world, timer=timer)

    timers = toast.timing.gather_timers(comm=comm.comm_world)
    if comm.world_rank == 0:
        toast.timing.dump(timers, str(out / "timing"))
        plot_maps(window, results).savefig(out / "maps.png", dpi=90)
        plot_spectra(window, results).savefig(out / "spectra.png", dpi=90)
    log.info_rank(f"Wrote maps, plots and timing.csv in {out}", comm=comm.comm_world)
    return results


def _started() -> Any:
    timer = toast.timing.Timer()
    timer.start()
    return timer
