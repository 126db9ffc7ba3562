"""oneDNN's matrix product, for operands that need no gradient. The compiler calls it as it is."""

import weakref

import torch
from torch import Tensor

from .._inputs import is_transformed

_AVAILABLE = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_linear_pointwise", "_reorder_linear_weight")
)
# By the weight's id: its version, and the copy that oneDNN laid out for itself.
_PACKED: dict[int, tuple[int, Tensor]] = {}


def onednn_can_take(*operands: Tensor) -> bool:
    if torch.is_grad_enabled() and any(operand.requires_grad for operand in operands):
        return False
    if torch.compiler.is_compiling():  # An exported program must run without this package's operations.
        return _AVAILABLE and not torch.compiler.is_exporting()
    return _AVAILABLE and bool(torch.backends.mkldnn.enabled) and not is_transformed()


def onednn_linear(rows: Tensor, weight: Tensor, pack: bool = False) -> Tensor:
    """rows·weightᵀ. With `pack`, by a rearranged copy that is kept for as long as `weight` lives."""
    if torch.compiler.is_compiling():
        return torch.ops.torch_siamp.linear(rows, weight, pack)
    if pack:
        key, version = id(weight), 0 if weight.is_inference() else weight._version
        if key not in _PACKED:
            weakref.finalize(weight, _PACKED.pop, key, None)
        if _PACKED.get(key, (None,))[0] != version:
            _PACKED[key] = version, torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 4)
        weight = _PACKED[key][1]
    return torch.ops.mkldnn._linear_pointwise.default(rows, weight, None, "none", [], "")


_LIBRARY = torch.library.Library("torch_siamp", "FRAGMENT")
_LIBRARY.define("linear(Tensor rows, Tensor weight, bool pack) -> Tensor")
_LIBRARY.impl("linear", onednn_linear, "CPU")
_LIBRARY.impl("linear", lambda rows, weight, _: rows.new_empty(*rows.shape[:-1], len(weight)), "Meta")
