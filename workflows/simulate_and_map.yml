# Simulate noise on two crossed raster scans and map it. It needs no input:
#
#   toast_run --config workflows/simulate_and_map.yml --ml.solver messenger --ml.cooling 8x5
#
# Any trait can be changed that way. Put a space before the value: TOAST ignores --a.b=c.
operators:
  scan:
    class: toast_messenger.SimRaster
    name: scan
    size: 60
  noise:
    class: toast.ops.SimNoise
    name: noise
  pointing:
    class: toast.ops.PointingDetectorSimple
    name: pointing
  pixels:
    class: toast.ops.PixelsWCS
    name: pixels
    detector_pointing: "@config:/operators/pointing"
    dimensions: (60, 60)
  weights:
    class: toast.ops.StokesWeights
    name: weights
    detector_pointing: "@config:/operators/pointing"
    mode: IQU
  ml:
    class: toast_messenger.MessengerMapMaker
    name: ml
    pixel_pointing: "@config:/operators/pixels"
    stokes_weights: "@config:/operators/weights"
    output_dir: toast_out
  main:
    class: toast.ops.Pipeline
    name: main
    operators: ["@config:/operators/scan", "@config:/operators/noise", "@config:/operators/ml"]
