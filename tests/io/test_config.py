from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_siamp.io.config import from_mapping, read_yaml
from torch_siamp.io.presets import read_preset
from torch_siamp.simulation import Scenario

pytestmark = pytest.mark.cpu_only


@dataclass(frozen=True)
class Cell:
    radius: float = 1.0

    def __post_init__(self):
        if self.radius <= 0:
            raise ValueError("radius must be positive")


@dataclass(frozen=True)
class Settings:
    devices: int
    cell: Cell = Cell()
    denoiser: Literal["mmse", "soft"] = "mmse"
    damping: float | Literal["auto"] | None = None
    lengths: tuple[int, ...] = ()
    limits: tuple[float, float] = (0.0, 1.0)
    cells: list[Cell] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    quick: bool = False


@pytest.fixture
def load(tmp_path):
    def write_and_read(text):
        (tmp_path / "config.yaml").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_yaml(tmp_path / "config.yaml")

    return write_and_read


def test_numbers_and_tabs_as_people_type_them(load):
    loaded = load("a: 1e-3\nb:\t010\t# ten\nc:\n\td: [1.5E3, .5, 1_000, -.inf]\n\te:\u00a01:30\nf: 'x\ty'\n")
    assert loaded == {"a": 0.001, "b": 10, "c": {"d": [1500.0, 0.5, 1000, -np.inf], "e": "1:30"}, "f": "x\ty"}
    assert load("") == {}
    assert load("a: 1  # 5 µs".encode("cp1252")) == {"a": 1}
    assert load("a: &a {x: 1}\nb: {<<: *a, y: 2}")["b"] == {"x": 1, "y": 2}
    assert yaml.safe_load("a: 010") == {"a": 8}, "PyYAML's own loader must be left as it was"


KEYS = st.text("abcxyzé_", min_size=1, max_size=5)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | KEYS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    mapping=st.dictionaries(KEYS, VALUES, max_size=3),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_mapping_reads_back(tmp_path_factory, mapping, encoding, newline):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_bytes(yaml.safe_dump(mapping, allow_unicode=True).replace("\n", newline).encode(encoding))
    assert read_yaml(path) == mapping


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
BAD_FILES = {
    "line 3: the key 'a' is already set on line 1": "a: 1\nb: 2\na: 3",
    "line 2: mapping values are not allowed": "a: 1\n b: 2",
    "line 3 is indented with a tab": "a:\n  b: 1\n\tc: 2",
    "line 1: could not determine a constructor": "a: !!python/name:os.getcwd",
    "line 1 is not UTF-8": b"a: caf\xe9",
    "a space after each colon": "a:1",
    "2 documents": "a: 1\n---\nb: 2",
    "does not fit its": "a: !!bool maybe",
    "nested aliases": ALIASES,
    "expands to more": "a: &a [*a]",
    "nested too deeply": "- " * 2000,
    "too large": "#" * 1_000_001,
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files(load, message):
    with pytest.raises(ValueError, match=f"config.yaml: .*{message}") as caught:
        load(BAD_FILES[message])
    assert "\n" not in str(caught.value)


SAMPLE = """\
devices: 1e3
cell: {radius: "2"}
damping: auto
lengths: [1, 2]
cells:
  - radius: 3
extra: {a: &x [1], b: *x}
label: "run"
quick: yes
"""


def test_dataclass_is_built_from_its_hints(load):
    built = from_mapping(Settings, load(SAMPLE))
    extra = {"a": [1], "b": [1]}
    assert built == Settings(1000, Cell(2), "mmse", "auto", (1, 2), (0, 1), [Cell(3)], extra, "run", True)
    assert (type(built.devices), type(built.cell.radius)) == (int, float)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"cell": {"raduis": 1}}, "unknown key 'cell.raduis'; did you mean 'radius'"),
        ({"cells": [{}, {"radius": "far"}]}, r"cells\[1\].radius must be a number, got 'far'"),
        ({"cell": {"radius": -1}}, "cell: radius must be positive"),
        ({"denoiser": "mse"}, "denoiser must be 'mmse' or 'soft', got 'mse'; did you mean 'mmse'"),
        ({"damping": "0,5"}, "damping must be a number or 'auto' or null, got '0,5'; write it like 0.001"),
        ({"damping": float("nan")}, "damping must be a number"),
        ({"devices": 2.5}, "devices must be a whole number"),
        ({"devices": True}, "devices must be a whole number"),
        ({"limits": [1]}, "limits must be a list of 2 values"),
        ({"lengths": "12"}, "lengths must be a list"),
        ({"extra": {1: 2}}, "each key of extra must be text"),
        ({"label": 5}, "label must be text, got 5; put it in quotes"),
    ],
)
def test_mistakes_are_named_with_their_key(mapping, message):
    with pytest.raises(ValueError, match=f"^run.yaml: {message}"):
        from_mapping(Settings, {"devices": 1, **mapping}, where="run.yaml")


def test_versions_and_empty_scenarios(tmp_path):
    path = tmp_path / "scenario.yaml"
    for version in ("1", '"1"', "1.0"):
        path.write_text(f"version: {version}\ndevices: 7")
        assert read_preset("scenarios", path) == {"devices": 7}
    for text, message in [
        ('version: "2"', "upgrade torch-siamp"),
        ("version: true", "write `version: 1`"),
        ("# nothing yet", "is empty"),
        ("version: 1", "is empty"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            Scenario.load(path)


def test_missing_key():
    with pytest.raises(ValueError, match="the key 'devices' is missing"):
        from_mapping(Settings, {})


def test_fuzzed_configs_load_or_give_one_line(load, mutate):
    rng = np.random.default_rng(5)
    for _ in range(200):
        try:
            assert (
                from_mapping(Settings, load(mutate(SAMPLE.encode(), rng)), where="config.yaml").devices >= 0
            )
        except ValueError as error:
            assert "config.yaml: " in str(error) and "\n" not in str(error)
