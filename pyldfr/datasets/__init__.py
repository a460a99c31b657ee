"""Simulated studies with their truth, and the real DTI data from an installed refund."""

# Modules
#     _paper         the simulation design of the paper's section 5.1
#     _sows          a simulated study with the shape of its section 6
#     _simulation    what both return
#     _dti           the DTI data

from pyldfr.datasets._dti import load_dti
from pyldfr.datasets._paper import simulate_paper
from pyldfr.datasets._simulation import Simulation
from pyldfr.datasets._sows import simulate_sows

__all__ = ["Simulation", "load_dti", "simulate_paper", "simulate_sows"]
