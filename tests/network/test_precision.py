"""TF32 never reaches a product."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_siamp import Iterate, Prior

SINGLE = {"dtype": torch.complex64}


@pytest.fixture(params=["legacy", "flag", "switch"])
def tf32(request):
    """TF32 turned on in each of torch's three ways."""
    matmul = torch.backends.cuda.matmul
    if request.param == "legacy":
        torch.set_float32_matmul_precision("medium")
    else:
        setattr(matmul, *{"flag": ("allow_tf32", True), "switch": ("fp32_precision", "tf32")}[request.param])
    yield
    torch.set_float32_matmul_precision("highest")


class Precisions(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if any(word in operation.name() for word in ("mm", "linear", "matmul", "einsum")):
            self.seen |= set(precisions())
        return operation(*args, **kwargs or {})


def precisions():
    return torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision


@pytest.mark.parametrize("options", [{"damping": 0.1}, {"iteration": "vamp"}, {"iteration": "covariance"}])
def test_products_keep_full_precision_and_the_setting_is_left_as_it_was(problem, tf32, options):
    before = precisions()
    with Precisions() as products:
        p = problem(**SINGLE)
        p.run(layers=2, **options)
        with pytest.raises(ValueError, match="antennas"):
            p.net().layers[0](Iterate.start(p.received, p.pilots), Prior(torch.zeros(1), antennas=7))
    assert products.seen == {"ieee"} and precisions() == before


def test_a_graph_that_cannot_turn_tf32_off_says_so(problem, tf32):
    p = problem(blocks=1, **SINGLE)
    with pytest.warns(UserWarning, match="TF32"):
        torch.export.export(p.net(layers=1), (p.received, p.path_gain))
