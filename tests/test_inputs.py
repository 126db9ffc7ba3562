"""Arrays and numbers as SciPy, h5py and NumPy hand them to a caller."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torch_siamp import (
    SIAMP,
    MarkovActivity,
    MMSEDenoiser,
    Prior,
    Scenario,
    SoftThresholdDenoiser,
    learn_statistics,
    load_model,
    save_model,
)
from torch_siamp.denoisers import NeuralDenoiser
from torch_siamp.evaluation import Experiment, Receiver, evaluate, state_evolution
from torch_siamp.io import load_capture, load_trace
from torch_siamp.io.arrays import ArrayWriter
from torch_siamp.pilots import (
    DFTPilots,
    coupled_pilots,
    dft_pilots,
    gaussian_pilots,
    qpsk_pilots,
    zadoff_chu_pilots,
)


@pytest.fixture(scope="module")
def arrays(data):
    with np.load(data / "files" / "clean.npz") as saved:
        return saved["pilots"], saved["received"], saved["path_gain"]


def receiver(pilots, layers=3, **options):
    return SIAMP(pilots, MMSEDenoiser(), MarkovActivity(), layers, **options)


def run(pilots, received, path_gain):
    return receiver(pilots)(received, path_gain)


def record(*names, order="="):
    def convert(array):
        if not np.iscomplexobj(array):
            return array
        return np.asarray(
            np.rec.fromarrays([array.real, array.imag], [(name, order + "f8") for name in names])
        )

    return convert


FORMS = {
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "real and imag": record("real", "imag"),
    "big-endian r and i": record("r", "i", order=">"),
    "column-major": np.asfortranarray,
    "negative strides": lambda array: array[::-1].copy()[::-1],
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "long double": lambda array: array * np.longdouble(1),
    "nothing masked": np.ma.masked_invalid,
    "lists": np.ndarray.tolist,
}


@pytest.mark.filterwarnings("error:.*not writable")
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_an_array_gives_the_same_result(arrays, assert_same, form):
    pilots, received, gain = map(FORMS[form], arrays)
    expected = run(*arrays)
    assert_same(run(pilots, received, gain), expected, 0)
    assert_same(receiver(arrays[0])(received, gain, pilots=pilots), expected, 0)


def test_what_loadmat_and_h5py_return(data, arrays, assert_same):
    saved = scipy.io.loadmat(data / "files" / "clean_v7.mat")
    with h5py.File(data / "files" / "hdf5_v73.mat") as file:
        from_h5py = file["pilots"][()].T, file["received"][()].transpose(0, 2, 1), file["path_gain"]
        assert_same(run(*from_h5py), run(*arrays), 0)
    pilots, received = saved["pilots"], saved["received"].transpose(2, 0, 1)
    for gain in (saved["path_gain"], saved["path_gain"].T):
        assert_same(run(pilots, received, gain), run(*arrays), 0)
        learned = learn_statistics(pilots, received, gain, rounds=1, num_layers=2)
        assert torch.equal(learned.path_gain, torch.as_tensor(arrays[2]))


@pytest.mark.parametrize(
    "sparse",
    [scipy.sparse.csc_matrix, scipy.sparse.coo_array, lambda array: torch.from_numpy(array).to_sparse()],
)
def test_sparse_pilots(arrays, assert_same, sparse, device):
    pilots = arrays[0] * (np.random.default_rng(0).random(arrays[0].shape) < 0.7)
    got, expected = (run(form, *arrays[1:]).to("cpu") for form in (sparse(pilots), pilots))
    assert_same(got, expected, (device != "cpu") * 1e-3)


def test_what_cannot_be_taken_is_named(arrays):
    pilots, received, gain = arrays
    with pytest.raises(ValueError, match="path_gain has masked values"):
        run(pilots, received, np.ma.masked_greater(gain, gain.mean()))
    with pytest.raises(ValueError, match="pilots must be a numeric array"):
        run(record("amplitude", "phase")(pilots), received, gain)
    for layers in (np.array([[3]]), np.float64(2.5), np.True_, True):
        with pytest.raises(ValueError, match="num_layers must be a whole number"):
            receiver(pilots, layers)


def draw(n):
    scenario = Scenario(devices=n(200), pilot_length=n(100), antennas=n(2), blocks=n(3))
    return scenario.sample(scenario.make_pilots(n(1)), n(2), n(3)).received


def evaluated(n):
    experiment = Experiment(
        scenario=Scenario(devices=60, pilot_length=30, blocks=2),
        receivers={"amp": Receiver(layers=n(2))},
        sweep={"antennas": [n(2)]},
        sequences=n(130),
        batch_size=n(128),
        seed=n(255),
    )
    header, _, row = (line.split("|") for line in evaluate(experiment).table().splitlines())
    figures = "".join(
        cell for name, cell in zip(header, row, strict=True) if "P_MD" in name or "NMSE" in name
    )
    assert figures
    return torch.tensor(list(figures.encode()))


WITH_INTEGERS = {
    "scenario": draw,
    "evaluation": evaluated,
    "theory": lambda n: torch.as_tensor(
        state_evolution(Scenario(blocks=n(1)), MMSEDenoiser(), n(2)).noise_variance
    ),
    "gaussian": lambda n: gaussian_pilots(n(101), n(250), seed=n(1)),
    "qpsk": lambda n: qpsk_pilots(n(101), n(250), seed=n(1)),
    "zadoff-chu": lambda n: zadoff_chu_pilots(n(101), n(250), seed=n(1)),
    "coupled": lambda n: coupled_pilots(n(120), n(240), seed=n(1)),
    "dft": lambda n: dft_pilots(n(101), n(250), seed=n(1)).matrix(),
    "dft rows": lambda n: DFTPilots([n(0), n(200)], n(250)).matrix(),
    "activity": lambda n: MarkovActivity().sample((n(20), n(250)), torch.Generator().manual_seed(0)),
    "neural": lambda n: torch.tensor(
        [p.numel() for p in NeuralDenoiser(MMSEDenoiser(), hidden=n(200)).parameters()]
    ),
    "threshold": lambda n: SoftThresholdDenoiser()(
        torch.ones(5, 130) * 1j, torch.tensor(0.5), Prior(torch.zeros(5), n(130))
    ),
}


@pytest.mark.parametrize("call", WITH_INTEGERS)
def test_numpy_integers_act_as_pythons(call):
    """`loadmat` returns a whole number below 256 as uint8, which overflows in products."""
    assert torch.equal(WITH_INTEGERS[call](np.uint8), WITH_INTEGERS[call](int))


def test_numpy_integers_in_a_saved_network(tmp_path, arrays, assert_same):
    def build(n):
        return receiver(arrays[0], n(3), side_information="smooth", window=n(200), rescue=n(1))

    save_model(build(np.uint8), tmp_path / "model.safetensors")
    for net in (build(np.uint8), load_model(tmp_path / "model.safetensors", arrays[0])):
        assert_same(net(*arrays[1:]), build(int)(*arrays[1:]))


@pytest.mark.filterwarnings("ignore:.*log.csv")
def test_numpy_integers_in_files(tmp_path, arrays):
    n, (pilots, received, _) = np.uint8, arrays
    with ArrayWriter(tmp_path / "capture.mat", n(150), n(2)) as writer:
        for _ in range(2):
            writer.constant(pilots=pilots)
            writer.append(received=np.tile(received, (50, 1, 1)))
    with load_capture(tmp_path / "capture.mat", antennas=n(2)) as capture:
        np.testing.assert_array_equal(next(capture.trials()).read(n(147), n(255)), received)
    (tmp_path / "log.csv").write_text("time,device\n0,1\n400,300\n")
    trace = load_trace(tmp_path / "log.csv", block_duration=n(200), first_index=n(1))
    assert np.argwhere(trace).tolist() == [[0, 0], [2, 299]]
