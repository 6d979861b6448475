"""The pipeline behind `small_aperture`, `large_aperture` and `atmosphere_benchmark`."""
