"""Simulated studies with their truth, and the real DTI data from an installed refund."""

from pyldfr.datasets._dti import load_dti
from pyldfr.datasets._paper import simulate_paper
from pyldfr.datasets._simulation import Simulation
from pyldfr.datasets._sows import simulate_sows

__all__ = ["Simulation", "load_dti", "simulate_paper", "simulate_sows"]
