"""Find configs: a user's file, or a preset shipped in the package."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from .._checks import suggest
from .console import show_value
from .readers.yaml import read_yaml

CONFIG_VERSION = 1


def preset_names(kind: str, suffix: str = ".yaml") -> list[str]:
    return sorted(path.stem for path in _folder(kind).glob(f"*{suffix}"))


def find_preset(kind: str, source: str | Path, suffix: str = ".yaml") -> Path:
    """The file `source` if there is one, else the preset of that name in the folder `kind`."""
    if Path(source).is_file():
        return Path(source)
    names = preset_names(kind, suffix)
    if str(source) not in names:
        raise ValueError(f"{str(source)!r} is neither a file nor a preset in {kind}{suggest(source, names)}")
    return _folder(kind) / f"{source}{suffix}"


def beside(config: Path, name: Any) -> Any:
    """What a config means by `name`: the file next to it if there is one, else `name` as it stands."""
    return str(config.parent / name) if isinstance(name, str) and (config.parent / name).is_file() else name


def read_preset(kind: str, source: str | Path) -> dict[str, Any]:
    """The mapping in a config, without its `version`."""
    values = dict(read_yaml(find_preset(kind, source)))
    version = values.pop("version", CONFIG_VERSION)
    if str(version).strip() not in (f"{CONFIG_VERSION}", f"{CONFIG_VERSION}.0"):
        newer = str(version).isdecimal() and float(version) > CONFIG_VERSION
        fix = "upgrade torch-siamp" if newer else f"write `version: {CONFIG_VERSION}`"
        raise ValueError(
            f"{source} has version {show_value(version)}, and this release reads {CONFIG_VERSION}; {fix}"
        )
    return values


def _folder(kind: str) -> Path:
    return Path(str(files("torch_siamp.configs"))) / kind
