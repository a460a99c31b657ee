"""What was asked of step 1."""

from dataclasses import dataclass
from typing import get_args

from pyldfr._checks import check_choice, check_count, check_share
from pyldfr._options import Basis, DynamicsKind, FPCABackend, Method


@dataclass(frozen=True)
class FPCAOptions:
    method: Method
    dynamics: DynamicsKind
    fpca: FPCABackend
    pve: float
    n_components: int | None
    basis: Basis = "eigen"

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(Method))
        check_choice("dynamics", self.dynamics, get_args(DynamicsKind))
        check_choice("fpca", self.fpca, get_args(FPCABackend))
        check_choice("basis", self.basis, get_args(Basis))
        check_share("pve", self.pve, one=True)
        if self.n_components is not None:
            check_count("n_components", self.n_components)
