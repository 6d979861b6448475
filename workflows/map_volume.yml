# Map a directory of observations saved by toast.ops.SaveHDF5, reading each one once:
#
#   toast_run --config workflows/map_volume.yml --load.volume DIR --ml.output_dir maps
#
# Any trait can be changed that way. Put a space before the value: TOAST ignores --a.b=c.
operators:
  load:
    class: toast_messenger.LoadVolume
    name: load
    volume: volume
  pointing:
    class: toast.ops.PointingDetectorSimple
    name: pointing
  pixels:
    class: toast.ops.PixelsHealpix
    name: pixels
    detector_pointing: "@config:/operators/pointing"
    nside: 512
  weights:
    class: toast.ops.StokesWeights
    name: weights
    detector_pointing: "@config:/operators/pointing"
    mode: IQU
    hwp_angle: hwp_angle
  ml:
    class: toast_messenger.MessengerMapMaker
    name: ml
    pixel_pointing: "@config:/operators/pixels"
    stokes_weights: "@config:/operators/weights"
    output_dir: toast_out
    solver: accelerated
    cooling: auto
    tolerance: 0.01
    iter_max: 100
    pointing_cache: memory
    unreadable: stop
    checkpoint_interval: 0
  main:
    class: toast.ops.Pipeline
    name: main
    operators: ["@config:/operators/load", "@config:/operators/ml"]
