import pytest
import toast

from workflows.observatory import pipeline, telescopes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["toml", "yml"])
def test_a_config_saved_on_windows_is_read(ending, encoding, tmp_path):
    def configure(*argv):
        pixels = toast.ops.PixelsHealpix(name="pixels")
        argv = ["--out_dir", str(tmp_path), *argv]
        return pipeline.configure(telescopes.SMALL, pixels, argv, None)[0].operators.ml

    path = tmp_path / f"mine.{ending}"
    toast.config.dump_config(
        str(path), toast.config.build_config([configure("--ml.cooling", "3×2")])
    )
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert configure("--config", str(path)).cooling == "3×2"
    assert configure(f"--config={path}", "--ml.tolerance", "0.5").cooling == "3×2"
