import io
import sys
import warnings

import numpy as np
import pytest

from torch_siamp.io import load_capture, load_trace, printable
from torch_siamp.io.config import from_mapping, read_yaml
from torch_siamp.simulation import Scenario

pytestmark = pytest.mark.cpu_only

CODES = "\x1b[2J\x9b\u202e"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "ascii", "cp932"])
def test_any_character_can_be_printed(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    text = printable("".join(map(chr, range(0xE000))))
    assert console.write(text) and not set(text) & set("\0\a\b\n\r\x1b\x7f\x9b\u2028\u202e")


def test_only_what_must_be_is_escaped():
    assert printable("λ = 5 µs, $a$", io.StringIO()) == "λ = 5 µs, $a$"
    assert printable("λ = 5 µs", io.TextIOWrapper(io.BytesIO(), "cp1252")) == r"\u03bb = 5 µs"


def test_codes_in_files_reach_no_message(tmp_path, save):
    config, log = tmp_path / "config.yaml", tmp_path / "log.csv"
    config.write_text("a: !%1B[2J 1")
    log.write_text(f"time,device,{CODES}\n1,{CODES},a\n{CODES}", encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_trace(log, block_duration=1)
    messages = [str(warning.message) for warning in caught]
    with load_capture(save("npz", **{f"{CODES}.S": np.ones((3, 5)), "Y": np.ones(3)})) as capture:
        messages += capture.notes
    for attempt in (
        lambda: load_trace(save("npz", **{CODES: np.full((3, 3), 2)})),
        lambda: read_yaml(config),
        lambda: from_mapping(Scenario, {CODES: 1}),
    ):
        with pytest.raises(ValueError) as error:
            attempt()
        messages.append(str(error.value))
    assert all(message.isprintable() for message in messages)
    assert sum(r"\x1b" in message for message in messages) >= 7
