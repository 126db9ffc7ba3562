"""`siamp reproduce`."""

from argparse import Namespace

from ..evaluation import reproduce


def run(arguments: Namespace) -> None:
    for path in reproduce(arguments.names, arguments.out, quick=arguments.quick, device=arguments.device):
        print(path)
