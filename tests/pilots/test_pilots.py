import warnings
from contextlib import nullcontext

import pytest
import torch

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser
from torch_siamp.evaluation import block_nmse_db
from torch_siamp.pilots import (
    DensePilots,
    DFTPilots,
    coupled_pilots,
    dft_pilots,
    gaussian_pilots,
    qpsk_pilots,
    zadoff_chu_pilots,
)

FAMILIES = [gaussian_pilots, qpsk_pilots, zadoff_chu_pilots, dft_pilots]


@pytest.mark.parametrize("family", [*FAMILIES, coupled_pilots])
def test_adjointness_and_matrix(family, device):
    made = family(31, 93, dtype=torch.complex128, device=device)
    operator = DensePilots(made) if torch.is_tensor(made) else made
    x, r = (
        gaussian_pilots(6 * rows, 2, dtype=made.dtype, device=device).view(2, 3, -1, 2) for rows in (93, 31)
    )
    torch.testing.assert_close((operator(x) * r.conj()).sum(), (x * operator.adjoint(r).conj()).sum())
    torch.testing.assert_close(operator(x), (made if torch.is_tensor(made) else made.matrix()) @ x)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_structure(family):
    made = family(31, 93, dtype=torch.complex128)
    matrix = made if torch.is_tensor(made) else made.matrix()
    torch.testing.assert_close(matrix.abs(), torch.full((31, 93), 31**-0.5, dtype=torch.float64))
    if family is not qpsk_pilots:
        torch.testing.assert_close(matrix @ matrix.mH, 3 * torch.eye(31, dtype=matrix.dtype))
    if family is zadoff_chu_pilots:
        assert float((matrix.mH @ matrix - torch.eye(93)).abs().max()) == pytest.approx(31**-0.5)


def test_the_fft_operator_gives_the_dense_result(problem, assert_same, denoiser):
    p = problem(pilots="dft")
    assert_same(
        SIAMP(p.pilots.matrix(), denoiser, MarkovActivity(), 8)(p.received, p.path_gain), p.run(denoiser)
    )


@pytest.mark.parametrize(
    ("family", "iteration"),
    [("gaussian", "amp"), ("qpsk", "amp"), ("zadoff_chu", "oamp"), ("dft", "oamp"), ("coupled", "coupled")],
)
def test_each_family_gets_its_iteration_and_works(problem, denoiser, family, iteration):
    p = problem(pilots=family, devices=500, pilot_length=151, dtype=torch.complex64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert p.net().settings()["iteration"] == iteration
    with pytest.warns(UserWarning, match="are coupled") if family == "coupled" else nullcontext():
        assert p.net(damping=0).settings()["iteration"] == "amp"
    errors = block_nmse_db(p.run(denoiser, 50).channels, p.channels)
    assert errors.median() < -32 and errors.max() < -25


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s + 0.03, "non-zero mean"),
        (lambda s: s * torch.logspace(0, -2, 100)[:, None], "ill-conditioned"),
        (lambda s: s * (torch.arange(100) > 3)[:, None], "unused symbols"),
    ],
)
def test_unsuitable_pilots_are_named(spoil, message):
    with pytest.warns(UserWarning, match=message):
        SIAMP(spoil(gaussian_pilots(100, 400)), MMSEDenoiser(), MarkovActivity(), iteration="amp")


def test_bad_arguments():
    with pytest.raises(ValueError, match="the next is 251"):
        zadoff_chu_pilots(250, 2000)
    with pytest.raises(ValueError, match="distinct"):
        DFTPilots([1, 1], 8)
    with pytest.raises(ValueError, match="length ≤ devices"):
        dft_pilots(9, 8)
    with pytest.warns(UserWarning, match="normalize_pilots"):
        SIAMP(10 * gaussian_pilots(20, 50), MMSEDenoiser(), MarkovActivity(), normalize_pilots=False)


def test_arrays_go_to_the_default_device_and_tensors_stay(device):
    matrix = gaussian_pilots(4, 8, dtype=torch.complex128)
    array = matrix.cpu().numpy()
    with torch.device("meta"):
        made = DensePilots(array), DFTPilots([1, 2], 8), DensePilots(matrix)
    assert [pilots.device.type for pilots in made] == ["meta", "meta", device]
