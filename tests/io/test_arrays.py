import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
import scipy.io

from torch_siamp.io import load_capture, load_trace
from torch_siamp.io.arrays import ArrayWriter

pytestmark = pytest.mark.cpu_only

CHANNELS = (np.arange(30).reshape(3, 5, 2) * (1 - 2j)).astype(np.complex64)
ACTIVE = np.arange(15).reshape(3, 5) % 4 == 0
NOISE = np.array([0.5, 0.25, 0.125])

both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def write_results(path):
    with ArrayWriter(path, 3) as writer:
        writer.constant(path_gain=np.arange(5.0), denoiser="soft θ", layers=60, blank="")
        for part in (slice(0, 2), slice(2, 3)):
            writer.append(channels=CHANNELS[part], active=ACTIVE[part], noise_variance=NOISE[part])
    return path


def test_npz_has_the_block_axis_first(tmp_path):
    with np.load(write_results(tmp_path / "out.npz")) as saved:
        for name, expected in {"channels": CHANNELS, "active": ACTIVE, "noise_variance": NOISE}.items():
            np.testing.assert_array_equal(saved[name], expected, strict=True)
        assert [saved[name].item() for name in ("denoiser", "layers", "format_version")] == ["soft θ", 60, 2]
        assert saved["path_gain"].shape == (5,) and saved["blank"] == ""
    assert [path.name for path in tmp_path.iterdir()] == ["out.npz"]


def test_mat_has_the_block_axis_last(tmp_path):
    saved = scipy.io.loadmat(write_results(tmp_path / "out.mat"))
    np.testing.assert_array_equal(saved["channels"], CHANNELS.transpose(1, 2, 0), strict=True)
    np.testing.assert_array_equal(saved["active"], ACTIVE.T)
    np.testing.assert_array_equal(saved["noise_variance"], NOISE[:, None], strict=True)
    assert [saved[name].item() for name in ("denoiser", "layers", "format_version")] == ["soft θ", 60, 2]
    assert ("active", (5, 3), "logical") in scipy.io.whosmat(tmp_path / "out.mat")
    np.testing.assert_array_equal(load_trace(tmp_path / "out.mat"), ACTIVE)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs GNU Octave")
def test_mat_loads_in_octave(tmp_path):
    write_results(tmp_path / "out.mat")
    script = """
        load out.mat
        assert(channels, single(permute(reshape(0:29, 2, 5, 3), [2 1 3]) * (1 - 2i)));
        assert(active, mod(reshape(0:14, 5, 3), 4) == 0);
        assert(noise_variance, [0.5; 0.25; 0.125]);
        assert(path_gain, (0:4)');
        assert(strncmp(denoiser, "soft ", 5) && isempty(blank) && layers == 60 && format_version == 2);
        disp("loaded")
    """
    run = subprocess.run(
        ["octave-cli", "--norc", "--eval", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "loaded" in run.stdout, run.stderr


@both_formats
@pytest.mark.parametrize("shape", [(3, 4, 2), (1, 4, 2), (3, 4, 1), (1, 4, 1), (4, 4, 4), (6, 4, 6)])
def test_a_written_capture_reads_back_without_notes(tmp_path, suffix, shape):
    pilots, received = np.arange(24).reshape(4, 6) * 1j, np.arange(np.prod(shape)).reshape(shape) + 1j
    with ArrayWriter(tmp_path / f"capture{suffix}", len(received)) as writer:
        writer.constant(pilots=pilots, path_gain=np.full(6, 1e-9))
        writer.append(received=received)
    with load_capture(tmp_path / f"capture{suffix}") as capture:
        assert capture.notes == []
        np.testing.assert_array_equal(capture.pilots, pilots)
        np.testing.assert_array_equal(capture.path_gain, np.full(6, 1e-9))
        np.testing.assert_array_equal(capture.read(0, len(received)), received, strict=True)


@both_formats
def test_memory_is_bounded(tmp_path, suffix):
    chunk = np.ones((20, 1000, 2), np.complex64)
    tracemalloc.start()
    try:
        with ArrayWriter(tmp_path / f"out{suffix}", 2000) as writer:
            for _ in range(100):
                writer.append(channels=chunk)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()
    assert (tmp_path / f"out{suffix}").stat().st_size > 32e6


@both_formats
def test_ctrl_c_leaves_the_earlier_result(tmp_path, suffix):
    path = write_results(tmp_path / f"out{suffix}")
    earlier = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), ArrayWriter(path, 6) as writer:
        writer.append(channels=CHANNELS)
        raise KeyboardInterrupt
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]


@both_formats
@pytest.mark.parametrize("room", [50_000, 120_000], ids=["while appending", "while finishing"])
def test_a_full_disk_leaves_the_earlier_result(tmp_path, suffix, room):
    resource = pytest.importorskip("resource")
    path = write_results(tmp_path / f"out{suffix}")
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=f"^cannot write .*out{suffix}: "), ArrayWriter(path, 100) as writer:
            for _ in range(100):
                writer.append(score=np.ones((1, 100)), other=np.ones((1, 100)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]


def test_too_much_for_mat_is_refused_at_the_first_append(tmp_path):
    with (
        pytest.raises(ValueError, match=r"write to .npz"),
        ArrayWriter(tmp_path / "out.mat", 10**8) as writer,
    ):
        writer.append(channels=CHANNELS)


@pytest.mark.parametrize(
    ("chunks", "message"),
    [([CHANNELS], "3 of 4 blocks"), ([CHANNELS] * 2, "more than the 4"), ([CHANNELS, NOISE], "changed")],
)
def test_inconsistent_results_are_not_written(tmp_path, chunks, message):
    with pytest.raises(ValueError, match=message), ArrayWriter(tmp_path / "out.npz", 4) as writer:
        for chunk in chunks:
            writer.append(channels=chunk)
    assert not list(tmp_path.iterdir())
